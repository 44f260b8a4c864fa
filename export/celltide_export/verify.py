"""The checks that export makes before it writes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from celltide.arrays import Floats
from celltide.errors import CelltideError
from celltide.runtime.engines import Engine, Extras, Feeds, Wanted
from celltide.runtime.engines.onnx_engine import OnnxEngine
from celltide.runtime.manifest import Manifest
from celltide.runtime.probe import Probe
from celltide_export.reference import evaluator
from celltide_training.validation import error_of
from celltide_training.windows import Windows

FP32_TOLERANCE = 2e-3  # deviations of the window
MAX_COST = 0.01  # of validation error, for int8 and for fp16
CELL_COUNTS = (1, 2, 37)  # the last fills two of the core's tiles of 16 rows, and a part of a third
COVERAGE = 0.8  # an engine wants one with every call, though no check reads the band
_JUDGED_STEPS = 100_000  # forecast steps, summed over the validation windows
_LEAST_ERROR = 1e-3  # a cost is a share of at least this, as a model may have next to no error
_ANY_NUMBER_OF_CELLS = 1 << 30
# These stay in fp32 in an fp16 graph, and onnx's own evaluator lacks some of their cases.
_ALWAYS_IN_FLOAT = ("LSTM", "GRU", "RNN", "MaxPool", "AveragePool", "ConvTranspose", "BatchNormalization", "Pad")


class HalfArithmetic(OnnxEngine):
    """Runs an fp16 graph in real half precision. ONNX Runtime's CPU kernels widen it to fp32."""

    def __init__(self, graph: bytes, manifest: Manifest) -> None:
        super().__init__(manifest, _ANY_NUMBER_OF_CELLS)
        self._evaluator = evaluator(graph, on_onnxruntime=_ALWAYS_IN_FLOAT)

    def execute(self, feeds: Feeds) -> Floats:
        inputs = {name: feeds[name] for name in self._evaluator.input_names}
        with np.errstate(all="ignore"):  # an overflow shows in the outputs
            outputs: Any = self._evaluator.run(self.wanted, inputs)
        return np.concatenate(outputs, axis=1)


def check_agreement(
    engines: dict[str, Engine], probes: Sequence[Probe], allowed: float, original: str = "PyTorch", advice: str = ""
) -> float:
    """Returns the largest difference of any engine from the `original`. One above `allowed`, or NaN, is an error."""
    largest = 0.0
    for name, engine in engines.items():
        for probe in probes:
            error = probe.error(engine)
            if not error <= allowed:
                problem = f"{name} differs from {original} by {error:.3g} deviations at {len(probe.expected)} cells"
                raise CelltideError(f"{problem}, where {allowed:g} is allowed.{advice} Nothing was written.")
            largest = max(largest, error)
    return largest


class Judge:
    """Measures what a lower precision costs on the checkpoint's validation windows, against an `exact` engine."""

    def __init__(self, sample: Windows, manifest: Manifest, exact: Engine) -> None:
        self.sample = sample.parts(_JUDGED_STEPS // int(sample.leads.max()))[0]
        self._groups = self.sample.parts(1)  # the windows of each share an origin, and so one call
        self._manifest = manifest
        self._exact_outputs = self.outputs(exact)
        self.error = error_of(self._exact_outputs, self.sample, manifest)

    def outputs(self, engine: Engine) -> Floats:
        """The engine's forecast for each window, or its details for a model of idle windows."""
        return np.concatenate([self._outputs_of_group(engine, group) for group in self._groups])

    def _outputs_of_group(self, engine: Engine, group: Windows) -> Floats:
        extras = Extras(
            neighbours=group.others.get("neighbours"),
            weights=group.others.get("weights"),
            idle_below=group.below[:, 0],
        )
        origin = np.datetime64(int(group.origin[0]), "s")
        horizon = int(group.leads.max())
        if self._manifest.idle:
            (details,) = engine.run(group.history, origin, horizon, extras, COVERAGE, Wanted.DETAILS)
            return details
        (forecast,) = engine.run(group.history, origin, horizon, extras, COVERAGE, Wanted.FORECAST)
        return np.take_along_axis(forecast, group.leads - 1, axis=1)

    def cost(self, engine: Engine) -> float:
        """The share by which the engine raises the error. NaN counts as too much."""
        error = error_of(self.outputs(engine), self.sample, self._manifest)
        rise = (error - self.error) / max(self.error, _LEAST_ERROR)
        return float(np.nan_to_num(rise, nan=np.inf))

    def drift(self, engine: Engine) -> float:
        """How far the engine moves the outputs, which ranks layers more steadily than the error does."""
        deviation = self.sample.deviation
        unit = np.where(deviation > 0, 1 if self._manifest.idle else deviation, np.nan)  # flat windows do not count
        return float(np.nanmean(np.abs(self.outputs(engine) - self._exact_outputs) / unit))


@dataclass(frozen=True)
class Int8Choice:
    layers: list[str]  # those in int8
    kept_in_float: list[str]
    cost: float  # the share by which the validation error rises


def choose_int8(
    name: str, layers: list[str], build: Callable[[list[str]], Engine], judge: Judge, strict: bool
) -> Int8Choice:
    """Quantizes every layer if the cost allows. Otherwise it keeps the most sensitive in float, or fails if `strict`.

    `build` gives the engine called `name`, with some of the layers in int8.
    """
    cost = judge.cost(build(layers))
    if cost <= MAX_COST:
        return Int8Choice(layers, [], cost)
    if strict:
        figures = f"from {judge.error:.4f} to {judge.error * (1 + cost):.4f}, by {cost:.1%}; {MAX_COST:.0%} is allowed"
        raise CelltideError(f"int8 on {name} raises the validation error {figures}. Use --precision auto.")
    by_sensitivity = sorted(layers, key=lambda layer: -judge.drift(build([layer])))
    in_float = 0
    while cost > MAX_COST and in_float < len(layers):
        in_float += 1 + in_float // 4  # ever larger strides, so that many layers take few trials
        cost = judge.cost(build(by_sensitivity[in_float:]))
    return Int8Choice(by_sensitivity[in_float:], by_sensitivity[:in_float], cost)
