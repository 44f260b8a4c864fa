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
CELL_COUNTS = (1, 2, 37)
_JUDGED_STEPS = 100_000


class HalfArithmetic(OnnxEngine):
    """Runs an fp16 graph in real half precision. ONNX Runtime's CPU kernels widen it to fp32."""

    def __init__(self, graph: bytes, manifest: Manifest) -> None:
        super().__init__(manifest, 1 << 30)
        self._evaluator = evaluator(graph)

    def execute(self, feeds: Feeds) -> Floats:
        with np.errstate(all="ignore"):
            outputs: Any = self._evaluator.run(self.wanted, {name: feeds[name] for name in self._evaluator.input_names})
        return np.concatenate(outputs, axis=1)


def check_agreement(engines: dict[str, Engine], probes: Sequence[Probe], allowed: float) -> float:
    """The largest difference from PyTorch."""
    largest = 0.0
    for name, engine in engines.items():
        for probe in probes:
            if not (error := probe.error(engine)) <= allowed:
                found = f"{name} differs from PyTorch by {error:.3g} deviations at {len(probe.expected)} cells"
                raise CelltideError(f"{found}, where {allowed:g} is allowed. Nothing was written.")
            largest = max(largest, error)
    return largest


class Judge:
    """Measures what a lower precision costs on the checkpoint's validation windows."""

    def __init__(self, sample: Windows, manifest: Manifest, exact: Engine) -> None:
        sample = sample.parts(_JUDGED_STEPS // int(sample.leads.max()))[0]
        self._sample, self._manifest, self._groups = sample, manifest, sample.parts(1)
        self._exact = self.outputs(exact)
        self.error = error_of(self._exact, sample, manifest)

    def outputs(self, engine: Engine) -> Floats:
        return np.concatenate([self._of_group(engine, group) for group in self._groups])

    def _of_group(self, engine: Engine, group: Windows) -> Floats:
        extras = Extras(None, None, group.others.get("neighbours"), group.others.get("weights"), group.below[:, 0])
        origin, idle = np.datetime64(int(group.origin[0]), "s"), self._manifest.idle
        (found,) = engine.run(
            group.history, origin, int(group.leads.max()), extras, 0.8, Wanted.DETAILS if idle else Wanted.FORECAST
        )
        return found if idle else np.take_along_axis(found, group.leads - 1, 1)

    def cost(self, engine: Engine) -> float:
        """The share by which it raises the error. NaN counts as too much."""
        error = error_of(self.outputs(engine), self._sample, self._manifest)
        return float(np.nan_to_num((error - self.error) / max(self.error, 1e-3), nan=np.inf))

    def drift(self, engine: Engine) -> float:
        """How far it moves the outputs, which ranks layers more steadily than the error does."""
        unit = np.where(self._sample.deviation > 0, 1 if self._manifest.idle else self._sample.deviation, np.nan)
        return float(np.nanmean(np.abs(self.outputs(engine) - self._exact) / unit))


@dataclass(frozen=True)
class Int8Choice:
    layers: list[str]
    kept_in_float: list[str]
    cost: float


def choose_int8(
    name: str, layers: list[str], build: Callable[[list[str]], Engine], judge: Judge, strict: bool
) -> Int8Choice:
    """Quantizes every layer if the cost allows; else keeps the most sensitive in float, unless `strict`."""
    cost = judge.cost(build(layers))
    if cost <= MAX_COST:
        return Int8Choice(layers, [], cost)
    if strict:
        figures = f"from {judge.error:.4f} to {judge.error * (1 + cost):.4f}, by {cost:.1%}; {MAX_COST:.0%} is allowed"
        raise CelltideError(f"int8 on {name} raises the validation error {figures}. Use --precision auto.")
    ranked = sorted(layers, key=lambda layer: -judge.drift(build([layer])))
    kept = 0
    while cost > MAX_COST and kept < len(ranked):
        kept += 1 + kept // 4
        cost = judge.cost(build(ranked[kept:]))
    return Int8Choice(ranked[kept:], ranked[:kept], cost)
