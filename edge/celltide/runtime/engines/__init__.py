"""Engines run a bundle's network. All else that lies between a raw window and a result is the core's."""

from typing import Any, NamedTuple, Protocol

from celltide import _native
from celltide.arrays import Array, Floats, Ints

ENGINES = ("native", "onnxruntime", "tensorrt")
PRECISIONS = ("fp32", "fp16", "int8")

Feeds = dict[str, Array]  # a network's inputs by name


class Wanted:
    """The arrays that a call gives, in this order. These are plain numbers, as an enum costs a microsecond."""

    FORECAST = _native.WANT_FORECAST
    BAND = _native.WANT_BAND  # three arrays: lower, upper and peak
    CHANCE = _native.WANT_CHANCE
    QUANTILES = _native.WANT_QUANTILES
    DETAILS = _native.WANT_DETAILS  # the outputs that the manifest's `details` names
    IDLE = _native.WANT_IDLE


class Extras(NamedTuple):
    """The inputs that only some results, or some models, need."""

    above: Floats | None = None  # (cells,), for chances
    levels: Floats | None = None  # for quantiles
    neighbours: Ints | None = None  # (cells, graphs, width)
    weights: Floats | None = None
    idle_below: Floats | None = None  # (cells,)


class Engine(Protocol):
    def run(
        self, history: Any, origin: object, horizon: int, extras: Extras | None, coverage: float, wanted: int, /
    ) -> tuple[Array, ...]:
        """The arrays that are `wanted`, for raw histories at one origin. `horizon` is in steps."""


class Wrapper(Engine, Protocol):
    """Any engine but the core itself."""

    core: _native.Core
