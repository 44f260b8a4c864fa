"""The proof that export leaves in a bundle: made-up inputs, and what PyTorch made of them.

A stepwise network gives quantiles for any number of steps ahead. A network's details are its outputs beside the
forecast, such as the weights of its experts. A plan is the form of the network that the C library runs.
"""

import struct
from dataclasses import dataclass, replace

import numpy as np

from celltide import _native
from celltide.arrays import Array, Floats, Ints
from celltide.data.times import DAY
from celltide.runtime.engines import Engine, Extras, Wanted
from celltide.runtime.manifest import Manifest
from celltide.runtime.model import DEFAULT_COVERAGE

WINDOWS = 4  # distinct made-up windows
_GAP = _native.CT_PROBE_GAP  # the byte that stands for a gap in a plan
_IDLE_SHARE = 0.7  # of a window's mean: its made-up idle threshold


def probe_origin(step: int) -> int:
    """A morning in the first days of 1970, when no zone's rules apply."""
    steps_until_morning = DAY // step // 3
    return steps_until_morning * step


@dataclass(frozen=True)
class Probe:
    """Inputs and the outputs that every engine must give for them."""

    manifest: Manifest
    windows: Floats  # (WINDOWS, window), which the cells take in turn: whole numbers times a power of two
    expected: Floats  # (cells, outputs): each step's forecast or quantiles, then the details
    unit: Floats  # of each error: a window's deviation, or 1 for a detail
    neighbours: Ints | None = None  # for a graph model
    weights: Floats | None = None
    tolerance: float = 0.0  # the largest error allowed, in those units

    @classmethod
    def from_arrays(cls, manifest: Manifest, arrays: dict[str, Array]) -> "Probe":
        """From the members of a bundle's folder `probe`."""
        return cls(
            manifest,
            windows=arrays["history"],
            expected=arrays["expected"],
            unit=arrays["unit"],
            neighbours=arrays.get("neighbours"),
            weights=arrays.get("weights"),
        )

    def to_arrays(self) -> dict[str, Array]:
        """The members of a bundle's folder `probe`."""
        arrays: dict[str, Array | None] = {
            "history": self.windows,
            "expected": self.expected,
            "unit": self.unit,
            "neighbours": self.neighbours,
            "weights": self.weights,
        }
        return {name: array for name, array in arrays.items() if array is not None}

    def at(self, precision: str) -> "Probe":
        """A copy with the tolerance that export recorded for this precision."""
        return replace(self, tolerance=self.manifest.export["tolerance"][precision])

    def within(self, steps: int) -> "Probe":
        """A copy that expects at most so many steps ahead of a stepwise network."""
        if not self.manifest.stepwise:
            return self
        columns = steps * len(self.manifest.stepwise.levels)
        return replace(self, expected=self.expected[:, :columns], unit=self.unit[:, :columns])

    @property
    def history(self) -> Floats:
        """A window for each cell. A model of several KPIs gets the same one for each."""
        rows = self.windows[np.arange(len(self.expected)) % WINDOWS]
        kpis = len(self.manifest.task.kpis)
        return np.stack([rows] * kpis, axis=2) if kpis > 1 else rows

    @property
    def below(self) -> Floats:
        """An idle threshold for each cell."""
        return np.resize(np.nanmean(self.windows, axis=1) * _IDLE_SHARE, len(self.expected))

    @property
    def horizon(self) -> int:
        """The steps that `expected` covers."""
        stepwise = self.manifest.stepwise
        return self.expected.shape[1] // len(stepwise.levels) if stepwise else self.manifest.task.horizon

    def outputs(self, engine: Engine) -> Floats:
        """What an engine gives, laid out as `expected`. It must be in UTC, and have no ceiling."""
        stepwise = self.manifest.stepwise
        wanted = Wanted.DETAILS
        if not self.manifest.idle:
            wanted |= Wanted.QUANTILES if stepwise else Wanted.FORECAST
        levels = np.array(stepwise.levels) if stepwise else None
        extras = Extras(levels=levels, neighbours=self.neighbours, weights=self.weights, idle_below=self.below)
        origin = np.datetime64(probe_origin(self.manifest.task.step), "s")
        arrays = engine.run(self.history, origin, self.horizon, extras, DEFAULT_COVERAGE, wanted)
        return np.concatenate([array.reshape(len(array), -1) for array in arrays], axis=1)

    def error(self, engine: Engine) -> float:
        """An engine's largest error. A forecast's is in deviations of its window."""
        return float(np.max(np.abs(self.outputs(engine) - self.expected) / self.unit))

    def section(self) -> bytes:
        """The probe as a plan holds it. A window is a byte for each value, times a power of two.

        After the header come each cell's idle threshold, unit and outputs, a graph's tables, and the windows' bytes.
        """
        largest_byte = _GAP - 1
        scales = 2.0 ** np.ceil(np.log2(np.nanmax(self.windows, axis=1) / largest_byte))
        origin = probe_origin(self.manifest.task.step)
        header = struct.pack(f"<3if{WINDOWS}f", len(self.expected), origin, self.horizon, self.tolerance, *scales)
        arrays = [np.asarray(floats, "<f4") for floats in (self.below, self.unit[:, 0], self.expected)]
        if self.neighbours is not None:
            arrays += [np.asarray(self.neighbours, "<i4"), np.asarray(self.weights, "<f4")]
        arrays.append(np.nan_to_num(self.windows / scales[:, None], nan=_GAP).astype(np.uint8))
        return header + b"".join(array.tobytes() for array in arrays)
