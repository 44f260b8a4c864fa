"""Scores two bundles on the same steps."""

from pathlib import Path
from typing import Any

import numpy as np

from celltide.errors import CelltideError
from celltide.evaluation.backtest import warn_if_trained_on
from celltide.evaluation.scores import ForecastScores
from celltide.runtime.forecasting import first_steps, forecasts, slices
from celltide.runtime.inputs import Inputs, time_of
from celltide.runtime.model import Model


def _check_comparable(old: Model, new: Model) -> None:
    old_task = old.manifest.task
    new_task = new.manifest.task
    kpis_differ = old_task.kpis and new_task.kpis and old_task.kpis != new_task.kpis
    if old_task.step != new_task.step or kpis_differ:
        raise CelltideError("the bundles differ in their step or their KPI, so their errors cannot be compared.")


def _demands_on_data(model: Model) -> tuple[bool, bool]:
    """A graph model needs all cells at once. A trained model names its KPI, and the starter does not."""
    return bool(model.manifest.graph), bool(model.manifest.task.kpis)


def _score_both(
    inputs: Inputs, old: Model, new: Model, since: object, horizon: int
) -> tuple[ForecastScores, ForecastScores]:
    """The old model's scores and the new one's, on the values that both forecast."""
    reader = max(new, old, key=_demands_on_data)  # the data is read for this one; the new one wins a tie
    start = time_of(since, reader) or 0
    for model in (old, new):
        warn_if_trained_on(model, start, str(model.path))
    old_scores = ForecastScores()
    new_scores = ForecastScores()
    for _, piece in inputs.pairs_for(reader):
        firsts = first_steps(piece, start, horizon)
        screened_piece = inputs.screened(reader, piece, np.zeros(1, np.int64))  # from the first step on
        raw_slices = slices(reader, piece, len(firsts) * horizon)
        screened_slices = slices(reader, screened_piece, len(firsts) * horizon)
        for raw, screened in zip(raw_slices, screened_slices, strict=True):
            old_result = forecasts(old, raw, firsts, horizon=horizon)
            new_result = forecasts(new, raw, firsts, horizon=horizon)
            either_lacks = np.isnan(old_result.forecast + new_result.forecast)
            for scores, result in ((old_scores, old_result), (new_scores, new_result)):
                result.forecast[either_lacks] = np.nan
                scores.add(screened, int(firsts[0]), firsts, result)
    inputs.wild.warn()
    return old_scores, new_scores


def compare(inputs: Inputs, old: Path | Model, new: Path | Model, since: object) -> dict[str, Any]:
    """Both models' nMAE over the shorter of their horizons, and the cells that got worse, the worst first."""
    old_model = inputs.model_of(old)
    new_model = inputs.model_of(new)
    _check_comparable(old_model, new_model)
    horizon = min(old_model.horizon, new_model.horizon)
    old_scores, new_scores = _score_both(inputs, old_model, new_model, since, horizon)
    old_error = old_scores.summary()["model"]["nmae"]
    new_error = new_scores.summary()["model"]["nmae"]
    worse_cells: list[dict[str, Any]] = [
        {"cell": cell, "old": old_scores.cells[cell], "new": error}
        for cell, error in new_scores.cells.items()
        if error > old_scores.cells[cell]
    ]
    worse_cells.sort(key=lambda row: row["old"] - row["new"])
    return {
        "old": old_error,
        "new": new_error,
        "worse": new_error > old_error,
        "worse_cells": worse_cells,
        "cells": len(new_scores.cells),
        "horizon": horizon,
    }
