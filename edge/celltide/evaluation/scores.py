"""Scores forecasts and idle windows beside the naive rules (docs/accuracy.md).

The test period begins at the Panel's step `split`, and `firsts` are its origins' first forecast steps.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from celltide.arrays import Bools, Floats, Ints
from celltide.data.panel import Panel
from celltide.data.times import DAY, HOUR, utc_offsets
from celltide.errors import CelltideError
from celltide.evaluation.events import Confusion, share
from celltide.evaluation.naive import Past
from celltide.runtime.bands import Forecast, window_levels
from celltide.runtime.idle_windows import Run, longest_run, overlap
from celltide.runtime.window import cut


def _nothing_to_score() -> CelltideError:
    return CelltideError("there is nothing to score: no cell varies before --since and is measured after it.")


class ForecastScores:
    """Adds up the errors of the model and of each naive rule, over the pieces of a network.

    A peak is a value at or above the cell's peak level before the test period. With a `window`, peaks are also scored
    at the level of each origin's window, which is what the model's flag is about.
    """

    def __init__(self, coverage: float = 0.8, window: int = 0) -> None:
        self.cells: dict[str, float] = {}  # the model's nMAE for each
        self._coverage = coverage
        self._window = window
        self._values = 0
        self._values_in_band = 0
        self._values_without_forecast = 0
        self._cells_with_mase = 0
        # These two go by the method, and then by the score's name or its prefix.
        self._sums: defaultdict[str, defaultdict[str, float]] = defaultdict(lambda: defaultdict(float))
        self._peaks: defaultdict[str, defaultdict[str, Confusion]] = defaultdict(lambda: defaultdict(Confusion))
        # These two have a row of the model's summed errors, and a row of counts.
        self._by_step: Any = 0
        self._by_hour = np.zeros((2, 24))

    def add(self, panel: Panel, split: int, firsts: Ints, result: Forecast) -> None:
        """Adds forecasts of (cells, origins, horizon). A value counts if it is measured and its cell had varied."""
        past = Past(panel, split, firsts, result.forecast.shape[2])
        varies = past.deviation[:, None, None] > 0
        unit = np.where(varies, past.deviation[:, None, None], 1)
        scorable = ~np.isnan(past.truth) & varies
        counted = scorable & ~np.isnan(result.forecast)
        mase_divisor = past.seasonal_error() * counted.sum(axis=(1, 2))
        peak_levels = self._peak_levels(panel, firsts, past)

        for method, forecast in {"model": result.forecast, **past.every()}.items():
            error = np.where(counted, np.abs(forecast - past.truth), 0).astype(np.float64)
            self._add_errors(method, error, unit, mase_divisor)
            for prefix, level in peak_levels.items():
                peaks = self._peaks[method][f"{prefix}peak_"]
                peaks.add(forecast >= level, past.truth >= level, counted & ~np.isnan(level))
            if method == "model":
                self._break_down(panel, firsts, error / unit, counted)
        for prefix, level in peak_levels.items():
            flags = self._peaks["model"][f"{prefix}flag_"]
            flags.add(result.peak, past.truth >= level, counted & ~np.isnan(level))
        self._add_band(result, past.truth, unit, counted)
        self._values += int(counted.sum())
        self._values_without_forecast += int((scorable & ~counted).sum())
        self._cells_with_mase += int((mase_divisor > 0).sum())

    def _add_errors(self, method: str, error: Floats, unit: Floats, mase_divisor: Floats) -> None:
        sums = self._sums[method]
        has_mase = mase_divisor > 0
        sums["nmae"] += float((error / unit).sum())
        sums["mae"] += float(error.sum())
        sums["rmse"] += float((error**2).sum())  # `summary` takes the root
        sums["mase"] += float((error[has_mase].sum(axis=(1, 2)) / mase_divisor[has_mase]).sum())

    def _add_band(self, result: Forecast, truth: Floats, unit: Floats, counted: Bools) -> None:
        """The band's loss is the mean of its two edges' pinball losses."""
        for edge, level in ((result.lower, 0.5 - self._coverage / 2), (result.upper, 0.5 + self._coverage / 2)):
            miss = ((truth - edge) / unit)[counted]
            pinball_loss = np.maximum(level * miss, (level - 1) * miss)
            self._sums["model"]["band_loss"] += float(pinball_loss.sum()) / 2
        self._values_in_band += int((counted & (result.lower <= truth) & (truth <= result.upper)).sum())

    def _peak_levels(self, panel: Panel, firsts: Ints, past: Past) -> dict[str, Floats]:
        """By the prefix of their scores. A level is NaN where the values before it were flat."""
        levels = {"": past.peak_level()[:, None, None]}
        if not self._window:
            return levels
        by_origin = []
        for first in firsts.tolist():
            window = window_levels(cut(panel.values[:, :, 0], first, min(self._window, first)))
            varies = np.isfinite(window.standardised(window.peak))
            by_origin.append(np.where(varies, window.peak, np.nan))
        levels["window_"] = np.stack(by_origin, axis=1)
        return levels

    def _break_down(self, panel: Panel, firsts: Ints, relative_error: Floats, counted: Bools) -> None:
        """Adds the model's errors by cell, by step ahead and by local hour."""
        cell_errors = relative_error.sum(axis=(1, 2))
        cell_counts = counted.sum(axis=(1, 2))
        for cell, error, count in zip(panel.cells, cell_errors, cell_counts, strict=True):
            if count:
                self.cells[cell] = float(error / count)
        errors_and_counts = np.stack([relative_error.sum(axis=0), counted.sum(axis=0)])  # (2, origins, horizon)
        self._by_step = self._by_step + errors_and_counts.sum(axis=1)
        times = panel.seconds[firsts[:, None] + np.arange(relative_error.shape[2])].ravel()
        hours = (times + utc_offsets(panel.timezone, times)) % DAY // HOUR
        self._by_hour += [np.bincount(hours, totals.ravel(), 24) for totals in errors_and_counts]

    def by_cluster(self, labels: Mapping[str, int]) -> list[dict[str, Any]]:
        """The mean of the cells' errors for each TDC cluster, from calm to volatile."""
        cluster_errors = defaultdict(list)
        for cell, error in self.cells.items():
            if labels.get(cell, -1) >= 0:
                cluster_errors[labels[cell]].append(error)
        return [
            {"cluster": label, "cells": len(errors), "nmae": sum(errors) / len(errors)}
            for label, errors in sorted(cluster_errors.items())
        ]

    def _scores_of(self, method: str) -> dict[str, float]:
        sums = self._sums[method]
        scores = {name: total / self._values for name, total in sums.items()}
        scores["rmse"] = math.sqrt(scores["rmse"])
        scores["mase"] = share(sums["mase"], self._cells_with_mase)  # a mean over cells, not over values
        for prefix, peaks in self._peaks[method].items():
            scores |= peaks.scores(prefix)
        return scores

    def summary(self) -> dict[str, Any]:
        """The scores of each method under its name, then the counts and the model's errors broken down."""
        if not self._values:
            raise _nothing_to_score()
        methods = {method: self._scores_of(method) for method in self._sums}
        methods["model"]["coverage"] = self._values_in_band / self._values
        return {
            **methods,
            "cells": len(self.cells),
            "values": self._values,
            "values_without_forecast": self._values_without_forecast,
            "nmae_by_step": [share(error, count) for error, count in self._by_step.T.tolist()],
            "nmae_by_hour": [share(error, count) for error, count in self._by_hour.T.tolist()],
        }


def _window_scores(said: Bools, window: Run, true_window: Run, counted: Bools) -> dict[str, float]:
    """Whether a window was rightly announced, and its intersection over union with the true one."""
    has_window = true_window.end > 0
    confusion = Confusion.of(said, has_window, counted)
    iou = overlap(window, true_window)
    cases = counted & has_window
    return {
        **confusion.scores(),
        "false_alarms": confusion.false_alarms,
        "iou": share(float(iou[cases].sum()), int(cases.sum())),
        "iou_when_said": share(float(np.where(said, iou, 0)[cases].sum()), int(cases.sum())),
    }


def _sleep_scores(sleeps_next: Bools, next_demand: Floats, counted: Bools, step: int) -> dict[str, float]:
    """What sleeping saved and cost. Each origin decides only the step that follows it; the next one decides anew."""
    asleep = counted & sleeps_next & ~np.isnan(next_demand)
    demand_in_sleep = float(np.nansum(next_demand[asleep], dtype=np.float64))
    all_demand = float(np.nansum(next_demand[counted], dtype=np.float64))
    return {
        "sleep_cell_hours": int(asleep.sum()) * step / HOUR,
        "demand_in_sleep": demand_in_sleep,
        "demand_share_in_sleep": share(demand_in_sleep, all_demand),
    }


def idle_scores(
    panel: Panel, split: int, firsts: Ints, horizon: int, below: Floats, said: Bools, window: tuple[Ints, Ints]
) -> dict[str, Any]:
    """Scores the model's `said` and (start, end) of `window`, each (cells, origins). An unmeasured step is not idle."""
    past = Past(panel, split, firsts, horizon)
    limit = below[:, None, None]
    counted = (past.deviation[:, None] > 0) & ~np.isnan(past.truth).all(axis=2)
    if not counted.any():
        raise _nothing_to_score()
    true_window = longest_run(past.truth < limit)
    windows = {
        "model": Run(*window),
        "yesterday": longest_run(past.days_ago(1) < limit),
        "last_week": longest_run(past.days_ago(7) < limit),
        "always_idle": Run(np.zeros_like(true_window.start), np.full_like(true_window.end, horizon)),
    }
    summary: dict[str, Any] = {}
    for method, run in windows.items():
        announced = said if method == "model" else run.end > 0
        summary[method] = _window_scores(announced, run, true_window, counted)
        summary[method] |= _sleep_scores(announced & (run.start == 0), past.truth[:, :, 0], counted, panel.period)
    return {**summary, "cells": int(counted.any(axis=1).sum()), "cases": int(counted.sum())}
