"""Whether the starter's stated risks and chances come true on real cells, and which faults it finds."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from celltide.arrays import Bools, Floats
from celltide.data.limits import limits_for
from celltide.data.times import parse_time
from celltide.decisions.covers import Cover, Covers
from celltide.decisions.sleep import SleepRule, plan_sleep
from celltide.errors import log, require
from celltide.evaluation.chances import by_stated_chance
from celltide.evaluation.congestion import CongestionCases, congestion_cases, joined_cases
from celltide.evaluation.replay import Replay
from celltide_bench.accuracy import alerts, faults
from celltide_bench.accuracy.periods import SETS, Period
from celltide_bench.accuracy.trials import NANJING
from celltide_bench.suites import Settings, Tables

RISK = 0.05
IDLE_QUANTILE = 0.3
EVENING = 20  # the hour from which a night is planned
NIGHT_STEPS = 12
COVER_QUANTILE = 0.95
CONGESTION_QUANTILE = 0.995
HORIZONS = {"day": 24, "week": 168}

_PLOTTED_RISKS = (0.02, 0.05, 0.1, 0.2, 0.4)
_LEAST_PLOTTED_CASES = 30


class Night(NamedTuple):
    """The replay of one rule on every night of a period."""

    scores: dict[str, Any]
    naive_scores: dict[str, Any]
    risks: Floats  # of each window
    spoiled: Bools


def replayed_nights(period: Period, risk: float, covers: Covers | None = None) -> Night:
    below = period.limits(IDLE_QUANTILE)
    rule = SleepRule(below, NIGHT_STEPS, risk=risk, covers=covers)
    firsts = period.daily_origins(EVENING, NIGHT_STEPS)
    plans = plan_sleep(period.model, period.panel, firsts, rule)
    replay = Replay(period.panel, firsts, NIGHT_STEPS, limits_for(below, period.panel.cells), rule)
    windows, busy, overloaded = replay.outcome(plans)
    return Night(replay.scores(plans), replay.scores(replay.naive_plans(period.model)), windows.risk, busy | overloaded)


def made_up_covers(period: Period) -> Covers:
    """Gives each cell the busiest of its site, with which its name begins. The data does not say what covers what."""
    mean_loads = np.nanmean(period.panel.series()[:, : period.start], axis=1)
    cells_by_load = [period.panel.cells[row] for row in np.argsort(-mean_loads).tolist()]
    busiest_by_site: dict[str, str] = {}
    by_cell = {}
    for cell in cells_by_load:
        busiest = busiest_by_site.setdefault(cell.partition("-")[0], cell)
        if busiest != cell:
            by_cell[cell] = Cover(busiest, 1)
    return Covers(by_cell, period.limits(COVER_QUANTILE))


def sleep_row(label: str, night: Night) -> dict[str, Any]:
    scores = night.scores
    naive = night.naive_scores
    row = {"set": label, **{name: scores[name] for name in ("windows", "stated_risk", "spoiled")}}
    row["naive_spoiled"] = naive["spoiled"]
    row["times_naive_hours"] = scores["hours_asleep"] / naive["hours_asleep"]
    if scores["cover_overloads"] is not None:
        row["overloads"] = scores["cover_overloads"]
        row["naive_overloads"] = naive["cover_overloads"]
    return row


def cases_of(period: Period, steps: int) -> CongestionCases:
    """From each day's midnight."""
    firsts = period.daily_origins(0, steps)
    return congestion_cases(period.model, period.panel, period.panel, firsts, steps, period.limits(CONGESTION_QUANTILE))


def congestion_row(label: str, horizon: str, cases: CongestionCases) -> dict[str, Any]:
    scores = cases.scores()
    return {
        "set": label,
        "ahead": horizon,
        "cases": scores["cases"],
        "stated": scores["model"]["stated"],
        "came_true": scores["came_true"],
        "brier": scores["model"]["brier"],
        "times_naive_brier": scores["model"]["brier"] / scores["naive"]["brier"],
    }


def outage_rows(nanjing: Period) -> list[dict[str, Any]]:
    """The made-up outages of the suite `decisions`, on its days."""
    first = nanjing.panel.steps_before(parse_time(NANJING.time))
    return [
        {"model": "starter", **faults.by_the_model(nanjing.model, nanjing.panel, first)},
        {"model": "week's median", **faults.by_the_weeks_median(nanjing.panel, first)},
    ]


def _draw_line(axes: Any, chances: Floats, came_true: Bools, label: str) -> None:
    groups = [group for group in by_stated_chance(chances, came_true) if group["cases"] >= _LEAST_PLOTTED_CASES]
    axes.plot([group["stated"] for group in groups], [group["came_true"] for group in groups], "o-", label=label)


def _plot(nights: list[Night], cases: dict[str, list[CongestionCases]], path: Path) -> None:
    figure = require("matplotlib.figure").Figure(figsize=(8, 3.6), layout="constrained")
    sleep_axes, congestion_axes = figure.subplots(1, 2)
    risks = np.concatenate([night.risks for night in nights])
    _draw_line(sleep_axes, risks, np.concatenate([night.spoiled for night in nights]), "a night's window")
    for horizon, by_set in cases.items():
        pooled = joined_cases(by_set)
        _draw_line(congestion_axes, pooled.stated, pooled.came_true, f"a {horizon} ahead")
    sleep_axes.set(title="idle", xlabel="stated risk", ylabel="share that was spoiled")
    congestion_axes.set(title="congestion", xlabel="stated chance", ylabel="share that came true")
    percent = require("matplotlib.ticker").PercentFormatter
    for axes, end in ((sleep_axes, max(_PLOTTED_RISKS)), (congestion_axes, 1)):
        axes.plot([0, end], [0, end], ":", color="grey", label="as stated")
        axes.xaxis.set_major_formatter(percent(1, decimals=0))
        axes.yaxis.set_major_formatter(percent(1, decimals=0))
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False)
    figure.savefig(path, dpi=100)
    log.info("wrote %s.", path)


def run(settings: Settings) -> Tables:
    periods = [real_set.period(settings) for real_set in SETS]
    with_sites = [period for period in periods if period.label.startswith("china")]
    nights = {risk: [replayed_nights(period, risk) for period in periods] for risk in _PLOTTED_RISKS}
    covered_nights = {period.label: replayed_nights(period, RISK, made_up_covers(period)) for period in with_sites}
    cases = {horizon: [cases_of(period, steps) for period in periods] for horizon, steps in HORIZONS.items()}
    _plot([night for by_set in nights.values() for night in by_set], cases, settings.work / "chances.png")
    congestion = []
    for horizon, by_set in cases.items():
        congestion += [
            congestion_row(period.label, horizon, of_set) for period, of_set in zip(periods, by_set, strict=True)
        ]
    return {
        "sleep_at_a_risk": [
            sleep_row(period.label, night) for period, night in zip(periods, nights[RISK], strict=True)
        ],
        "sleep_with_covers": [sleep_row(label, night) for label, night in covered_nights.items()],
        "congestion_ahead": congestion,
        "labelled_faults": [alerts.labelled(settings, rate) for rate in alerts.FALSE_ALERT_RATES],
        "lasting_changes": [alerts.lasting_changes(period) for period in periods],
        "made_up_outages": outage_rows(next(period for period in periods if period.label == NANJING.name)),
    }
