"""Runs a model from every origin of a test period, and scores it."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from celltide.arrays import Bools, Floats, Ints
from celltide.data.limits import Limits
from celltide.data.panel import Panel
from celltide.data.times import format_time
from celltide.decisions.imbalance import Imbalance
from celltide.decisions.sleep import SleepRule, idle_rule, plan_sleep
from celltide.errors import CelltideError, log
from celltide.evaluation.events import Confusion, average_precision, best_cut
from celltide.evaluation.naive import Past
from celltide.evaluation.replay import Replay
from celltide.evaluation.scores import ForecastScores, idle_scores
from celltide.runtime.forecasting import first_steps, forecasts, slices
from celltide.runtime.idle_windows import thresholds
from celltide.runtime.model import Horizon, Model

_NAIVE_CUT = 1.0  # the closeness from which the naive rule of imbalance holds
_INFINITELY_CLOSE = 1e9  # stands for a closeness whose limit is zero


def warn_if_trained_on(model: Model, since: int, name: str = "the model") -> None:
    """Warns if the test period, which begins at the time `since`, overlaps the model's training data."""
    until = model.manifest.trained_until
    if until and since < until:
        overlap = f"{name} was trained on data up to {format_time(until)}, and is scored from {format_time(since)}"
        log.warning("warning: %s. Its scores on those days flatter it. Pass a later --since.", overlap)


def validation_origins(firsts: Ints, horizon: int) -> Ints:
    """As many origins again, whose steps all lie before the test period and in the later half of its past."""
    split = firsts[0]
    earliest = max(split - len(firsts), split // 2 + 1)
    return np.arange(earliest, split - horizon + 1)


def add_scores(
    scores: ForecastScores, model: Model, panel: Panel, tame: Panel, firsts: Ints, coverage: float, horizon: int
) -> None:
    """Forecasts from the raw `panel`, as the model would have then, and adds the errors to `scores`.

    The truth and the naive rules come from `tame`, which is the same Panel without its wild readings.
    """
    values_a_cell = len(firsts) * horizon
    for raw, screened in zip(slices(model, panel, values_a_cell), slices(model, tame, values_a_cell), strict=True):
        scores.add(screened, int(firsts[0]), firsts, forecasts(model, raw, firsts, coverage, horizon))


def score_forecasts(
    model: Model, pieces: Iterable[Panel], since: int, coverage: float = 0.8, horizon: Horizon = None
) -> ForecastScores:
    """Scores the forecasts from every origin after the time `since`."""
    scores = ForecastScores(coverage, model.window)
    steps = model.steps(horizon)
    for panel in pieces:
        add_scores(scores, model, panel, panel, first_steps(panel, since, steps), coverage, steps)
    return scores


def score_idle(
    model: Model,
    panel: Panel,
    since: int,
    confidence: float | None,
    awake: tuple[str, ...],
    below: Limits | None = None,
    horizon: Horizon = None,
) -> dict[str, Any]:
    """Scores the idle windows from every origin after the time `since`."""
    firsts = first_steps(panel, since, model.steps(horizon))
    return score_sleep(model, panel, panel, firsts, SleepRule(below, horizon, confidence, awake))


def score_sleep(model: Model, panel: Panel, screened: Panel, firsts: Ints, rule: SleepRule) -> dict[str, Any]:
    """Plans from the raw `panel`. It scores each origin's windows, and under `sleep` a replay of following them."""
    limits = thresholds(idle_rule(model, rule.below, rule.horizon), panel.cells)
    steps = model.steps(rule.horizon)
    plans = plan_sleep(model, panel, firsts, rule)
    scores = idle_scores(screened, int(firsts[0]), firsts, steps, limits, plans.idle, (plans.start, plans.end))
    replay = Replay(screened, firsts, steps, limits, rule)
    return scores | {"sleep": {"model": replay.scores(plans), "naive": replay.scores(replay.naive_plans(model))}}


class _Verdicts(NamedTuple):
    """What one method made of each case of imbalance."""

    said: Bools
    strength: Floats  # how strongly it expected the case
    usual_cut: float  # on the strength, where there is nothing to tune one on


class _Cases(NamedTuple):
    """The steps at which a reference cell and at least one of its neighbours were measured."""

    true: Bools
    methods: dict[str, _Verdicts]


def _imbalance_cases(imbalance: Imbalance) -> _Cases:
    rule = imbalance.rule
    past = Past(imbalance.panel, int(imbalance.firsts[0]), imbalance.firsts, imbalance.chance.shape[2])
    loads = past.truth[imbalance.cells]
    neighbour_loads = imbalance.of_neighbours(past.truth)
    counted = ~np.isnan(loads) & ~np.isnan(neighbour_loads).all(axis=1)

    last_values = past.last_value()
    last_loads = last_values[imbalance.cells]
    last_neighbour_loads = imbalance.of_neighbours(last_values)
    with np.errstate(all="ignore"):
        limit = np.maximum(rule.load, rule.ratio * np.fmax.reduce(last_neighbour_loads, axis=1))
        closeness = np.nan_to_num(last_loads / limit, posinf=_INFINITELY_CLOSE)
    methods = {
        "model": _Verdicts(imbalance.said()[counted], imbalance.chance[counted], rule.chance),
        "naive": _Verdicts(rule.holds(last_loads, last_neighbour_loads)[counted], closeness[counted], _NAIVE_CUT),
    }
    return _Cases(rule.holds(loads, neighbour_loads)[counted], methods)


def _case_scores(said: Bools, strength: Floats, true: Bools) -> dict[str, float]:
    scores = Confusion.of(said, true, np.ones_like(true)).scores()
    return scores | {"average_precision": average_precision(strength, true)}


def score_imbalance(found: Imbalance, before: Imbalance | None = None) -> dict[str, Any]:
    """Scores the listed steps beside the naive rule, which takes the last measurements for the forecast.

    With the days `before`, both are also scored with the threshold that had the best F1 there.
    """
    cases = _imbalance_cases(found)
    if not len(cases.true):
        problem = f"no cell with a measured neighbour is above --load {found.rule.load:g} a tenth of the time"
        raise CelltideError(f"there is nothing to score: {problem}.")
    earlier = _imbalance_cases(before) if before else None
    summary: dict[str, Any] = {}
    for method, verdicts in cases.methods.items():
        summary[method] = _case_scores(verdicts.said, verdicts.strength, cases.true)
        if earlier:
            cut = best_cut(earlier.methods[method].strength, earlier.true, verdicts.usual_cut)
            summary[f"{method}_tuned"] = _case_scores(verdicts.strength >= cut, verdicts.strength, cases.true)
    return summary | {"cells": len(found.cells), "cases": len(cases.true), "imbalanced": int(cases.true.sum())}
