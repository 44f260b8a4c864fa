"""Congestion, peaks, sleep, faults and imbalance, each beside naive rules that are tuned before the split."""

import itertools
import json
from typing import Any, NamedTuple

import numpy as np

from celltide import evaluate, load
from celltide.arrays import Bools, Floats, Ints
from celltide.data.panel import Panel, spread
from celltide.data.times import parse_time
from celltide.evaluation.backtest import validation_origins
from celltide.evaluation.events import Confusion, average_precision, best_cut
from celltide.evaluation.naive import Past
from celltide.runtime.bands import window_levels
from celltide.runtime.forecasting import chances, first_steps, histories
from celltide.runtime.model import Model
from celltide_bench.accuracy import faults
from celltide_bench.accuracy.departures import IDLE, IDLE_FLAGS
from celltide_bench.accuracy.trials import GROWTH, LTE, MILAN, NANJING, Split, Trial, results
from celltide_bench.processes import celltide
from celltide_bench.suites import Settings, Tables

MODELS = ("auto", "starter")
LOAD_QUANTILE = 0.75  # of all the values before the split
IDLE_BELOW = 0.2

_SHORT_SPLITS = (MILAN, NANJING, LTE, GROWTH)  # two steps ahead
_DAY_SPLITS = (
    MILAN._replace(horizon=24, step="1h"),
    NANJING._replace(horizon=24),
    LTE._replace(horizon=24),
    GROWTH._replace(horizon=24),
)
_TGCN = Trial(IDLE, "tgcn", IDLE_FLAGS, "correlation")
_PAST_DAYS = 14  # from which the naive chance of congestion is counted


def _test_period(split: Split, settings: Settings) -> tuple[Panel, Ints]:
    """The cells that vary before the split, and the first forecast step of each origin after it."""
    panel = split.panel(settings)
    firsts = first_steps(panel, parse_time(split.time), split.horizon)
    _, deviation = spread(panel.series()[:, : firsts[0]])
    return panel.with_cells(list(itertools.compress(panel.cells, deviation > 0))), firsts


def _model(split: Split, name: str, panel: Panel, settings: Settings) -> Model:
    return load(Trial(split, name).bundle(settings), step=panel.period)


class _Congestion(NamedTuple):
    """Whether a cell reaches its limit, as (cells, origins, horizon)."""

    truth: Floats  # 1 or 0; NaN where it was not measured
    share_of_days: Floats  # on which it did at that time
    pull: Floats  # from that share to whether it does at the origin


def _congestion_cases(past: Past, limits: Floats) -> _Congestion:
    limit = limits[:, None, None]
    days = past.past_days(_PAST_DAYS)
    known_days = np.maximum((~np.isnan(days)).sum(axis=3), 1)
    share_of_days = (days >= limit[..., None]).sum(axis=3) / known_days
    congested_now = (past.last_value() >= limit).astype(np.float64)
    truth = np.where(np.isnan(past.truth), np.nan, past.truth >= limit)
    return _Congestion(truth, share_of_days, congested_now - share_of_days)


def _best_blend_weight(cases: _Congestion) -> Floats:
    """For each step ahead, the weight of the pull that has the least squared error, from 0 to 1."""
    pull = np.where(np.isnan(cases.truth), np.nan, cases.pull)
    covariance = np.nansum((cases.truth - cases.share_of_days) * pull, axis=(0, 1))
    return np.clip(covariance / np.nansum(pull**2, axis=(0, 1)), 0, 1)


def _congestion(split: Split, settings: Settings) -> dict[str, Any]:
    """Brier scores, with each cell's peak level as its limit. The blend is tuned before the split."""
    panel, firsts = _test_period(split, settings)
    test_period = Past(panel, int(firsts[0]), firsts, split.horizon)
    validation_period = Past(panel, int(firsts[0]), validation_origins(firsts, split.horizon), split.horizon)
    limits = test_period.peak_level().astype(np.float32)
    cases = _congestion_cases(test_period, limits)
    weight = _best_blend_weight(_congestion_cases(validation_period, limits))

    said = {
        name: chances(_model(split, name, panel, settings), panel, firsts, limits, split.horizon) for name in MODELS
    }
    said["share_of_days"] = cases.share_of_days
    said["blend"] = cases.share_of_days + weight * cases.pull
    row: dict[str, Any] = {"set": split.label}
    for name, chance in said.items():
        row[name] = float(np.nanmean((chance - cases.truth) ** 2))
    known = ~np.isnan(cases.truth)
    for name in ("auto", "blend"):
        row[f"{name}_precision"] = average_precision(said[name][known], cases.truth[known] > 0)
    return row


class _Peaks(NamedTuple):
    margins: dict[str, Floats]  # each naive rule's forecast above the window's peak level, in deviations
    true: Bools


def _peak_cases(panel: Panel, split_step: int, firsts: Ints, horizon: int, window: int) -> _Peaks:
    past = Past(panel, split_step, firsts, horizon)
    level = np.stack([window_levels(history).peak for history, _ in histories(panel, firsts, window)], axis=1)
    known = ~np.isnan(past.truth + level)
    deviation = past.deviation[:, None, None]
    margins: dict[str, Floats] = {
        rule: ((forecast - level) / deviation)[known] for rule, forecast in past.every().items()
    }
    return _Peaks(margins, (past.truth >= level)[known])


def _tuned_f1(rule: str, validation: _Peaks, test: _Peaks) -> float:
    """A naive rule's F1, where it flags from the margin that had the best F1 before the split."""
    cut = best_cut(validation.margins[rule], validation.true, 0)
    return Confusion.of(test.margins[rule] >= cut, test.true, np.ones_like(test.true)).scores()["f1"]


def _peak_flag(split: Split, settings: Settings) -> dict[str, Any]:
    """The F1 of the peak flag and of the best naive rule: at the window's level, and at the level before the split."""
    panel, firsts = _test_period(split, settings)
    window = _model(split, "starter", panel, settings).window
    split_step = int(firsts[0])
    validation = _peak_cases(panel, split_step, validation_origins(firsts, split.horizon), split.horizon, window)
    test = _peak_cases(panel, split_step, firsts, split.horizon, window)
    rules = list(test.margins)
    outcomes = {name: Trial(split, name).result(settings) for name in MODELS}
    auto = outcomes["auto"]
    return {
        "set": split.label,
        **{name: result["model"]["window_flag_f1"] for name, result in outcomes.items()},
        "naive": max(auto[rule]["window_peak_f1"] for rule in rules),
        "naive_tuned": max(_tuned_f1(rule, validation, test) for rule in rules),
        "auto_at_fixed_level": auto["model"]["flag_f1"],
        "naive_at_fixed_level": max(auto[rule]["peak_f1"] for rule in rules),
    }


def _sleep(settings: Settings) -> list[dict[str, Any]]:
    outcomes = {}
    for name in MODELS:
        bundle = Trial(IDLE, name).bundle(settings)
        data = IDLE.file(settings)
        outcomes[name] = evaluate(data, bundle, since=IDLE.time, horizon=IDLE.horizon, idle_below=IDLE_BELOW)
    methods = {name: result["model"] for name, result in outcomes.items()}
    methods["tgcn"] = _TGCN.result(settings)["model"]
    for rule in ("yesterday", "last_week"):
        methods[rule] = outcomes["auto"][rule]
    shown = ("f1", "iou", "sleep_cell_hours", "demand_share_in_sleep")
    return [{"model": name, **{score: scores[score] for score in shown}} for name, scores in methods.items()]


def _faults(settings: Settings) -> list[dict[str, Any]]:
    panel, firsts = _test_period(NANJING, settings)
    first = int(firsts[0])
    rows: list[dict[str, Any]] = []
    for name in MODELS:
        rows.append({"model": name, **faults.by_the_model(_model(NANJING, name, panel, settings), panel, first)})
    rows.append({"model": "week's median", **faults.by_the_weeks_median(panel, first)})
    return rows


def _imbalance_row(split: Split, name: str, scores: dict[str, Any], method: str) -> dict[str, Any]:
    """`scores` is what `celltide imbalance --json` printed, and `method` is "model" or "naive"."""
    return {
        "set": split.label,
        "model": name,
        "average_precision": scores[method]["average_precision"],
        "f1": scores[method]["f1"],
        "tuned_f1": scores[f"{method}_tuned"]["f1"],
        "cases": scores["cases"],
        "imbalanced": scores["imbalanced"],
    }


def _imbalance(split: Split, settings: Settings) -> list[dict[str, Any]]:
    data = split.file(settings)
    graph = settings.work / f"{split.label}.graph"
    celltide("graph", "--correlation", data, "--until", split.time, "--out", graph)
    before_split = split.panel(settings).before(parse_time(split.time))
    load_limit = float(np.nanquantile(before_split.values, LOAD_QUANTILE))
    words = ["imbalance", data, "--horizon", 2, "--graph", graph, "--load", load_limit, "--since", split.time, "--json"]
    rows = []
    for name in MODELS:
        bundle = Trial(split, name).bundle(settings)
        bundle_flag = ["--bundle", bundle] if bundle else []
        scores = json.loads(celltide(*words, *bundle_flag).output)
        rows.append(_imbalance_row(split, name, scores, "model"))
    rows.append(_imbalance_row(split, "naive", scores, "naive"))  # the same beside every model
    return rows


def run(settings: Settings) -> Tables:
    trials = [Trial(split, name) for split in (*_SHORT_SPLITS, *_DAY_SPLITS, IDLE) for name in MODELS]
    results([*trials, _TGCN], settings)  # trains several at once; the tables below find them in the work folder
    return {
        "congestion": [_congestion(split, settings) for split in (*_SHORT_SPLITS, *_DAY_SPLITS)],
        "peak_flag": [_peak_flag(split, settings) for split in _SHORT_SPLITS],
        "sleep": _sleep(settings),
        "faults": _faults(settings),
        "imbalance": _imbalance(MILAN, settings) + _imbalance(NANJING, settings),
    }
