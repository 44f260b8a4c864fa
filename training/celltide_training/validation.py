"""What is measured and fitted on validation windows: scores, bands, the peak cut, the confidence to sleep."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from celltide.arrays import Bools, Floats, Ints
from celltide.data.panel import Panel
from celltide.evaluation.events import Confusion, best_cut
from celltide.evaluation.naive import NaiveRules
from celltide.runtime.bands import LEVELS, Levels, window_levels
from celltide.runtime.idle_windows import decode, longest_run, overlap, window_index
from celltide.runtime.manifest import Manifest, Task
from celltide_training.network import Batch, Network
from celltide_training.windows import Windows

# A model that gives no quantiles gets its bands from tables of its validation errors. There is a table for each
# level of load and each group of steps ahead.
_VALUES_FOR_A_LEVEL = 400  # with fewer validation windows for each, there are fewer levels
_MOST_LOAD_LEVELS = 5
_GROUP_STARTS = (0, 1, 2, 3, 4, 5, 6, 8, 12, 16, 24, 48, 96, 192, 384, 768, 1536)  # groups widen with the distance
_ERRORS_FOR_A_TABLE = 20  # with fewer, the table is that of all errors
_DECIMALS = 4

_PEAK_CHANCES = (0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.5)  # the candidates for the chance from which a peak is flagged
_PEAKS_FOR_A_CHOICE = 300  # with fewer true peaks, the default stays
_DEFAULT_CONFIDENCE = 0.5  # from which an idle window is announced
_NAIVE_ROWS = 1024  # windows at a time, which bounds the memory


def outputs_of(network: Network, batches: list[Batch]) -> Floats:
    """The network's outputs for all the batches' rows, as an engine would give them."""
    network.eval()
    with torch.no_grad():
        return torch.cat([network.outputs(batch) for batch in batches]).cpu().numpy()


def _counted(windows: Windows) -> Bools:
    """(rows, steps): the forecasts that are scored. They have a true value, and a history that varies."""
    has_history = ~np.isnan(windows.series).all(axis=1, keepdims=True)
    return ~np.isnan(windows.truth) & (windows.deviation > 0) & has_history


def nmae(forecast: Floats, windows: Windows) -> float:
    """The normalised mean absolute error: each error counts in its cell's deviations."""
    steps = windows.truth.shape[1]
    errors = np.abs(forecast[:, :steps] - windows.truth) / np.maximum(windows.deviation, 1e-30)
    return float(errors[_counted(windows)].mean(dtype=np.float64))


def error_of(outputs: Floats, windows: Windows, manifest: Manifest) -> float:
    """What a lower precision may not raise: nMAE, or for idle windows the mean error of the probabilities."""
    if not manifest.idle:
        return nmae(outputs, windows)
    horizon = manifest.task.horizon
    start, end = longest_run(windows.truth < windows.below)
    if manifest.idle.classes:  # a probability for each possible window
        is_true_window = window_index(start, end, horizon)[:, None] == np.arange(outputs.shape[1])
        errors = np.abs(outputs - is_true_window).sum(axis=1) / 2
    else:  # a confidence, and the start and the length as shares of the horizon
        has_window = end > 0
        confidence_error = np.abs(outputs[:, 0] - has_window)
        place_error = np.abs(outputs[:, 1:] - np.c_[start, end - start] / horizon).sum(axis=1)
        errors = confidence_error + has_window * place_error  # a product, so that a NaN always shows
    return float(errors[_counted(windows).any(axis=1)].mean())


def _naive_forecasts(windows: Windows, task: Task) -> dict[str, Floats]:
    """(rows, steps) for each naive rule, by its name."""
    target_steps = task.window - 1 + windows.leads[:, None]
    parts = []
    for start in range(0, len(target_steps), _NAIVE_ROWS):
        rows = slice(start, start + _NAIVE_ROWS)
        as_cells = Panel((), (), windows.series[rows, :, None], 0, task.step)
        parts.append(NaiveRules(as_cells, np.array([task.window]), target_steps[rows]).every())
    return {name: np.concatenate([part[name][:, 0] for part in parts]) for name in parts[0]}


def _peak_chance(quantile_at: Callable[[float], Floats], windows: Windows, levels: Levels) -> dict[str, float]:
    """The chance from which flagging a peak has the best F1, or nothing if there are too few peaks to tell.

    `quantile_at` gives the quantile of each forecast at a level.
    """
    counted = _counted(windows) & ~np.isnan(levels.standardised(levels.peak))
    is_peak = windows.truth >= levels.peak
    if is_peak[counted].sum() < _PEAKS_FOR_A_CHOICE:
        return {}

    def f1_at(chance: float) -> float:
        flagged = quantile_at(1 - chance) >= levels.peak
        return Confusion.of(flagged, is_peak, counted).scores()["f1"]

    return {"peak_chance": max(_PEAK_CHANCES, key=f1_at)}


def _interpolated(quantiles: Floats, levels: Sequence[float] | Floats, level: float) -> Floats:
    """The quantile at `level`, from those at `levels` along the last axis."""
    weights = np.array([np.interp(level, levels, one_hot) for one_hot in np.eye(len(levels))])
    return quantiles @ weights


def _load_edges(load: Floats, known: Bools) -> Floats:
    """The bounds between levels of load, which each hold equally many forecasts."""
    if not known.any():
        return np.zeros(0)
    count = int(np.clip(known[:, 0].sum() // _VALUES_FOR_A_LEVEL, 1, _MOST_LOAD_LEVELS))
    return np.quantile(load[known], np.arange(1, count) / count)


def _error_tables(forecast: Floats, windows: Windows, levels: Levels) -> dict[str, Any]:
    """The calibration of a model that gives no quantiles: those of its errors, and the chance that flags a peak."""
    errors = levels.standardised(windows.truth - forecast)
    known = ~np.isnan(errors)
    load = levels.standardised(forecast - levels.mean)
    edges = _load_edges(load, known)
    load_level = np.searchsorted(edges, np.nan_to_num(load))
    horizon = forecast.shape[1]
    group_starts = [start for start in _GROUP_STARTS if start < horizon]
    step_group = np.searchsorted(group_starts, np.arange(horizon), side="right") - 1

    def error_quantiles(level: int, group: int) -> Floats:
        sample = errors[known & (load_level == level) & (step_group == group)]
        if len(sample) < _ERRORS_FOR_A_TABLE:
            sample = errors[known] if known.any() else np.zeros(1)
        return np.quantile(sample, LEVELS)

    groups = range(len(group_starts))
    tables = np.array([[error_quantiles(level, group) for group in groups] for level in range(len(edges) + 1)])

    def quantile_at(level: float) -> Floats:
        return forecast + levels.deviation * _interpolated(tables, LEVELS, level)[load_level, step_group]

    return {
        "edges": np.round(edges, _DECIMALS).tolist(),
        "errors": np.round(tables, _DECIMALS).tolist(),
        "firsts": group_starts,
        **_peak_chance(quantile_at, windows, levels),
    }


def _with_confidence(manifest: Manifest, outputs: Floats, windows: Windows) -> Manifest:
    """For a model of idle windows: fits the confidence from which it announces one, and scores that."""
    assert manifest.idle
    counted = np.asarray(_counted(windows).any(axis=1))
    true_start, true_end = longest_run(windows.truth < windows.below)
    has_window = true_end > 0

    def scores_of(announced: Bools, start: Ints, end: Ints) -> dict[str, float]:
        f1 = Confusion.of(announced, has_window, counted).scores()["f1"]
        overlaps = overlap((start, end), (true_start, true_end))[counted & has_window]
        return {"f1": float(np.nan_to_num(f1)), "iou": float(overlaps.sum() / max(len(overlaps), 1))}

    predicted = decode(outputs, manifest.task.horizon, manifest.idle)
    cut = _DEFAULT_CONFIDENCE
    if not has_window[counted].all():
        cut = best_cut(predicted.confidence[counted], has_window[counted], _DEFAULT_CONFIDENCE)
    scores = {"model": scores_of(predicted.confidence >= cut, predicted.start, predicted.end)}
    for name, forecast in _naive_forecasts(windows, manifest.task).items():
        start, end = longest_run(forecast < windows.below)
        scores[name] = scores_of(end > 0, start, end)
    return replace(manifest, idle=replace(manifest.idle, confidence=cut), scores={"validation": scores})


def calibrated(manifest: Manifest, outputs: Floats, windows: Windows) -> Manifest:
    """The manifest, with its scores and with all that is fitted on validation data."""
    if manifest.idle:
        return _with_confidence(manifest, outputs, windows)
    levels = window_levels(windows.series)
    calibration: dict[str, Any]
    if manifest.stepwise:
        quantile_levels = manifest.stepwise.levels
        quantiles = outputs.reshape(*windows.truth.shape, -1)
        forecast = quantiles[:, :, quantile_levels.index(0.5)]
        calibration = _peak_chance(lambda level: _interpolated(quantiles, quantile_levels, level), windows, levels)
    else:
        forecast = outputs[:, : manifest.task.horizon]
        calibration = _error_tables(forecast, windows, levels)
    forecasts = {"model": forecast, **_naive_forecasts(windows, manifest.task)}
    scores = {name: {"nmae": nmae(values, windows)} for name, values in forecasts.items()}
    return replace(manifest, calibration=calibration, scores={"validation": scores})
