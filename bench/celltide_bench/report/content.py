"""What the report shows, as plain data."""

from dataclasses import replace
from typing import Any

import numpy as np

from celltide.data.panel import Panel
from celltide.data.times import DAY, format_duration, format_time
from celltide.decisions.clusters import UNLABELLED
from celltide.errors import CelltideError, log
from celltide.evaluation.scores import ForecastScores
from celltide.runtime.forecasting import first_steps, forecasts, slices
from celltide.runtime.model import Model
from celltide_bench.report.curves import ALPHABET, coded_curves
from celltide_bench.report.names import short_names
from celltide_training.clustering import Features, cluster

PLOTTED_STEPS = 336  # at most
MAX_POINTS = 700_000  # cells × plotted steps, which with the coming days keeps the page under 10 MB
MIN_STEPS = 24  # that are plotted
MAX_CELLS = 30_000


def _clusters(panel: Panel, count: int) -> list[int]:
    """Each cell's label among `count` clusters. Too few cells for that give a warning, and no labels."""
    features = Features.of([panel])
    try:
        centres, _ = cluster(features, count)
        return centres.label(features.values).tolist()
    except CelltideError as error:
        log.warning("warning: the report has no clusters: %s", error)
        return [UNLABELLED] * len(panel.cells)


def default_since(panel: Panel) -> int:
    """Where the test period begins: it is the last fifth of the data, and at most a week."""
    fifth = max(panel.steps // 5, 1)
    week = 7 * DAY // panel.period
    return int(panel.seconds[-min(fifth, week)])


def check_size(panel: Panel) -> None:
    if len(panel.cells) > MAX_CELLS:
        raise CelltideError(
            f"a report takes {MAX_CELLS:,} cells, not {len(panel.cells):,}. Pick a region with --cells."
        )


def _places(panel: Panel, sites: dict[str, list[float]]) -> list[list[float] | None] | None:
    """Each cell's latitude and longitude to about a metre, where it has a site. None if no cell has."""
    places = [sites.get(cell) for cell in panel.cells]
    if not any(places):
        return None
    return [[round(degrees, 5) for degrees in place] if place else None for place in places]


def _short_names(panel: Panel) -> list[str | None]:
    """None stands for the whole name, which keeps the page small."""
    return [None if name == cell else name for name, cell in zip(short_names(panel.cells), panel.cells, strict=True)]


def content(
    model: Model, panel: Panel, since: int, coverage: float, count: int, sites: dict[str, list[float]]
) -> dict[str, Any]:
    """Scores the test period from the time `since`, with `count` clusters. page.js reads the result as `data`."""
    firsts = first_steps(panel, since, model.horizon)
    plotted_steps = int(np.clip(MAX_POINTS // len(panel.cells), MIN_STEPS, PLOTTED_STEPS))
    shown = firsts[-plotted_steps:]
    scores = ForecastScores(coverage)
    curves = []
    for part in slices(model, panel, len(firsts) * model.horizon):
        result = forecasts(model, part, firsts, coverage)
        scores.add(part, int(firsts[0]), firsts, result)
        truth = part.values[:, shown, 0]
        one_step_ahead = [array[:, -len(shown) :, 0] for array in result]
        curves += [coded_curves(*cell_lines) for cell_lines in zip(truth, *one_step_ahead, strict=True)]
    clusters = _clusters(replace(panel, values=panel.values[:, -model.window :]), count)
    return {
        "about": {
            "model": "starter" if model.manifest.any_step else model.manifest.model,
            "hash": model.fingerprint[:12],
            "engine": f"{model.engine} {model.precision}",
            "kpi": panel.kpis[0],
            "step": format_duration(panel.period),
            "horizon": format_duration(model.horizon * panel.period),
            "since": format_time(panel.seconds[firsts[0]]),
            "until": format_time(panel.seconds[-1]),
            "zone": panel.timezone or "UTC",
            "coverage": coverage,
        },
        "scores": scores.summary(),
        "cells": panel.cells,
        "short_names": _short_names(panel),
        "errors": [round(scores.cells[cell], 4) if cell in scores.cells else None for cell in panel.cells],
        "clusters": clusters,
        "by_cluster": scores.by_cluster(dict(zip(panel.cells, clusters, strict=True))),
        "places": _places(panel, sites),
        "plot": {"first": int(panel.seconds[shown[0]]), "step": panel.period, "letters": ALPHABET.tobytes().decode()},
        "curves": curves,
    }
