"""The trade between finding peaks and error: MoQ, FMLP's scaling, and a higher quantile of the default model."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from celltide import load
from celltide.data.times import parse_time
from celltide.errors import log, require
from celltide.evaluation.scores import ForecastScores
from celltide.runtime.bands import Forecast
from celltide.runtime.forecasting import first_steps, histories
from celltide_bench.accuracy.trials import MILAN, NANJING, Split, Trial, results
from celltide_bench.suites import Settings, Tables

SPLITS = (MILAN, NANJING)
MODELS = (("moq", ""), *(("fmlp", f"--scaling {scaling}") for scaling in (1, 0.8, 0.7)))
LEVELS = (0.5, 0.6, 0.7, 0.8, 0.9)
_FAMILIES = {"auto": "auto, quantiles 0.5 to 0.9", "fmlp": "fmlp, scaling 1 to 0.7", "moq": "moq"}  # the plot's lines


def _row(split: Split, model: str, scores: dict[str, Any]) -> dict[str, Any]:
    shown = {name: scores[name] for name in ("nmae", "peak_recall", "peak_precision")}
    return {"set": split.label, "model": model, **shown}


def _quantile_rows(split: Split, settings: Settings) -> Iterator[dict[str, Any]]:
    """Scores each of the default model's LEVELS as if it were the forecast."""
    panel = split.panel(settings)
    model = load(Trial(split, "auto").bundle(settings))
    origin_steps = first_steps(panel, parse_time(split.time), split.horizon)
    by_origin = [
        model.quantiles(history, origin, LEVELS) for history, origin in histories(panel, origin_steps, model.window)
    ]
    quantiles = np.stack(by_origin, axis=1)  # (cells, origins, horizon, LEVELS)
    for index, level in enumerate(LEVELS):
        forecast = quantiles[..., index]
        no_flags = np.zeros(forecast.shape, bool)
        scores = ForecastScores()
        scores.add(panel, int(origin_steps[0]), origin_steps, Forecast(forecast, forecast, forecast, no_flags))
        yield _row(split, f"auto at {level}", scores.summary()["model"])


def _plot(rows: list[dict[str, Any]], path: Path) -> None:
    figure = require("matplotlib.figure").Figure(figsize=(8, 3.2), layout="constrained")
    for axes, split in zip(figure.subplots(1, len(SPLITS), sharey=True), SPLITS, strict=True):
        for family, label in _FAMILIES.items():
            points = [row for row in rows if row["set"] == split.label and row["model"].startswith(family)]
            axes.plot([row["nmae"] for row in points], [row["peak_recall"] for row in points], "o-", label=label)
        axes.set(title=split.label, xlabel="nMAE")
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("recall of peaks")
    figure.axes[-1].legend(frameon=False)
    figure.savefig(path, dpi=100)
    log.info("wrote %s.", path)


def run(settings: Settings) -> Tables:
    outcomes = results([Trial(split, model, flags) for split in SPLITS for model, flags in MODELS], settings)
    rows = []
    for split in SPLITS:
        for trial, result in outcomes.items():
            if trial.split == split:
                rows.append(_row(split, trial.label, result["model"]))
        rows += _quantile_rows(split, settings)
    _plot(rows, settings.work / "peaks.png")
    return {"peaks": rows}
