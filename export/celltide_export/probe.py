"""A bundle's probe: made-up inputs, and what PyTorch makes of them. No user's reading goes into a bundle."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from celltide.arrays import Array, Floats
from celltide.data.graph import Graph
from celltide.runtime.bands import window_levels
from celltide.runtime.manifest import Manifest, Task
from celltide.runtime.neighbours import NeighbourFeed
from celltide.runtime.probe import WINDOWS, Probe, probe_origin
from celltide_training.network import Network
from celltide_training.validation import outputs_of
from celltide_training.windows import Batcher, Windows

SCALES = (1.0, 2.0**34, 2.0**-16, 1.0)  # so that counters near 1e12 and tiny rates are among them
_WAVE_PEAK = 54  # at the scale 1
_LEAST_UNIT = 0.01  # of the largest forecast
_TRIES = 12  # seeds, in the search for steady inputs
_NUDGE = 2e-4  # of the inputs, in deviations of the window
_STEADY_BEND = 1e-4


class MadeUp(NamedTuple):
    probe: Probe  # it expects nothing yet
    windows: Windows  # the same inputs, as training gives them to a network


def _ring_neighbours(manifest: Manifest, cells: int) -> dict[str, Array]:
    """A graph model's tables for cells that stand in a ring, with edges of unequal weights."""
    if not manifest.graph:
        return {}
    sources = np.arange(cells)
    names = [f"{cell:09}" for cell in range(cells)]
    graph = Graph.of(names, sources, (sources + 1) % cells, 1.0 + sources % 3)
    return NeighbourFeed(graph, manifest.graph, manifest.task.step).at(0, np.ones(cells, bool))


def scales_like(windows: Floats) -> tuple[float, ...]:
    """Scales that bring the waves near a usual, a busy, a quiet and again a usual one of these windows.

    A network of raw values knows only the unit that it was trained in. Each scale is a power of two.
    """
    peaks = np.nan_to_num(np.abs(windows)).max(axis=1)
    levels = np.quantile(peaks[peaks > 0], [0.5, 0.9, 0.1, 0.5]) if peaks.any() else np.ones(WINDOWS)
    return tuple((2.0 ** np.round(np.log2(levels / _WAVE_PEAK))).tolist())


def _noisy_waves(task: Task, seed: int, scales: Sequence[float]) -> Floats:
    """(WINDOWS, window): a wave for each scale. Whole numbers times a power of two pack well in a zip."""
    rng = np.random.default_rng(seed)
    phases = rng.uniform(0, 6, (WINDOWS, 1))
    angles = 2 * np.pi * np.arange(task.window) / task.season + phases
    noise = rng.uniform(-4, 4, angles.shape)
    waves = np.rint(30 + 20 * np.sin(angles) + noise) * np.array(scales)[:, None]
    # The last is a new cell with a recent gap.
    waves[-1, : task.window // 3] = np.nan
    waves[-1, -5:-3] = np.nan
    return waves.astype(np.float32)


def made_up(manifest: Manifest, cells: int, seed: int, horizon: int, scales: Sequence[float] | None = None) -> MadeUp:
    """Inputs for a number of cells, which repeat a few different windows."""
    tables = _ring_neighbours(manifest, cells)
    ones = np.ones((cells, 1), np.float32)
    waves = _noisy_waves(manifest.task, seed, scales or SCALES)
    probe = Probe(manifest, waves, ones, ones, tables.get("neighbours"), tables.get("weights"))
    origins = np.full(cells, probe_origin(manifest.task.step))
    leads = np.tile(1 + np.arange(horizon), (cells, 1))
    truth = np.zeros(leads.shape, np.float32)
    return MadeUp(probe, Windows(probe.history, origins, leads, truth, ones, probe.below[:, None], tables, cells))


def raw_unit(windows: Windows, forecasts: Floats) -> Floats:
    """(rows, 1): the unit of an engine's error, for a network of raw values.

    It is the window's deviation. Where that is tiny beside the forecasts, float32 could not hold it as the unit.
    """
    deviation = np.nan_to_num(window_levels(windows.series).deviation)
    least = _LEAST_UNIT * np.abs(forecasts).max(axis=1, keepdims=True)
    return np.maximum(np.maximum(deviation, least), np.finfo(np.float32).tiny)


def make_probe(network: Network, manifest: Manifest, cells: int, horizon: int) -> Probe:
    """A probe with the network's outputs, for inputs near which those outputs are steady.

    A network may jump, as FMLP's gate does at its threshold, and every CPU must land on the same side of the jump.
    """
    batcher = Batcher(network, manifest)

    def outputs(windows: Windows, nudge: float = 0.0) -> Floats:
        batch = batcher(windows)
        batch.series.mul_(1 + nudge).add_(0 if manifest.takes_raw else nudge / 3)
        return outputs_of(network, [batch])

    probes = []
    bends = []
    for seed in range(_TRIES):
        probe, windows = made_up(manifest, cells, seed, horizon, network.probe_scales)
        expected = outputs(windows)
        # Errors of a forecast count in deviations of its window, and those of the details as they are.
        unit = np.ones_like(expected)
        forecast_columns = expected.shape[1] - len(manifest.details)
        unit[:, :forecast_columns] = batcher(windows).deviation.numpy()
        if manifest.takes_raw:
            unit[:] = raw_unit(windows, expected)
        # A smooth function moves alike to both sides, so the two moves cancel. At a jump they do not.
        move_up = outputs(windows, _NUDGE) - expected
        move_down = outputs(windows, -_NUDGE) - expected
        bends.append(float((np.abs(move_up + move_down) / unit).max()))
        probes.append(replace(probe, expected=expected, unit=unit))
        if bends[-1] < _STEADY_BEND:
            break
    return probes[bends.index(min(bends))]
