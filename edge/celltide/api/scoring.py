"""`celltide.evaluate` and `celltide.compare`: scores on the days since a time."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

import numpy as np

from celltide.api.checks import AT_LEAST
from celltide.api.keywords import (
    BundleOrModel,
    Data,
    Duration,
    Keywords,
    Limit,
    Names,
    PathName,
    Steps,
    Table,
    Time,
    Unpack,
)
from celltide.api.loading import path_or_model
from celltide.api.results import Comparison, Evaluation
from celltide.api.sleeping import rule_for, sleep_rule
from celltide.api.wording import public
from celltide.data.limits import read_limits
from celltide.data.panel import Panel
from celltide.data.readers import read_pieces
from celltide.data.readers.parse.kpi_expressions import key
from celltide.data.times import steps_in
from celltide.data.writing import plain
from celltide.decisions.clusters import Centres
from celltide.decisions.sleep import SleepRule
from celltide.errors import CelltideError, as_path
from celltide.evaluation import comparison
from celltide.evaluation.backtest import add_scores, score_sleep, warn_if_trained_on
from celltide.evaluation.congestion import CongestionScores
from celltide.evaluation.scores import ForecastScores
from celltide.runtime.forecasting import first_steps
from celltide.runtime.inputs import Inputs, time_of
from celltide.runtime.model import Horizon, Model


@public(Keywords)
def evaluate(
    data: Data,
    bundle: BundleOrModel | None = None,
    *,
    since: Time | None = None,
    horizon: Steps | None = None,
    every: Steps | None = None,
    coverage: float = 0.8,
    clusters: PathName | None = None,
    idle_below: Limit | None = None,
    confidence: float | None = None,
    keep_awake: Names | Table = (),
    risk: float | None = None,
    min_duration: Duration | None = None,
    cover: Table | None = None,
    cover_below: Limit | None = None,
    watts: Limit | None = None,
    above: Limit | None = None,
    at_least: int = 1,
    graph: Table | None = None,
    **keywords: Unpack[Keywords],
) -> Evaluation:
    """Scores a model's forecasts or decisions from a time on, beside the naive rules.

    Args:
        data: A path, a Panel, a frame of pandas, Polars or Arrow, or a list of those.
        bundle: A bundle's path, or a model from `load`. With none, the built-in starter model is scored.
        since: Where the test period begins. It must be given.
        horizon: How far ahead: a number of steps, or a span such as "1d". The default is the bundle's.
        every: The distance between origins: a number of steps, or a span. By default each step is an origin.
        coverage: The share of the values that the band is to hold.
        clusters: A file of centres from `cluster`. It adds the error of each cluster's cells.
        idle_below: Scores idle windows in place of forecasts. It is a number, or a table `cell,threshold`.
        confidence: The confidence from which a cell may sleep. The default is 0.5, or a TGCN's own.
        keep_awake: The cells that never sleep: names or patterns, a file with one on each line, or a frame `cell`.
        risk: Gives the longest window whose chance of being spoiled is at most this, in place of the likeliest one.
        min_duration: The shortest window, such as "2h".
        cover: A table `cell,cover[,factor]`. Only cells that have a cover sleep, and their load lands on it.
        cover_below: A cover's load, with that of its sleepers, must stay below this: a number, or a table.
        watts: What a cell saves while asleep: a number, or a table `cell,watts`.
        above: Adds the scores of `congestion` at this limit: a number, or a table `cell,threshold`.
        at_least: How many steps must reach that limit.
        graph: A table `source,target[,weight]`, in place of a graph model's own graph.
        **keywords: How to read the data and which engine to run, as `celltide.Keywords` explains.

    Returns:
        The dict that `celltide evaluate --json` prints. `model` holds the model's scores, and keys such as
        `yesterday` those of the naive rules. `sleep` and `congestion` hold the decisions' stated chances beside the
        shares that came true. With several KPIs these are the first one's, and `kpis` lists each.

    Example:
        >>> scores = celltide.evaluate("kpis.csv", since="2026-01-20", horizon="1d", every="1d")
        >>> gain = 1 - scores["model"]["nmae"] / scores["yesterday"]["nmae"]
    """
    if since is None:
        raise CelltideError("say where the test period begins, with since=.")
    inputs = Inputs.of(data, {**keywords, "bundle": bundle, "graph": graph})
    labels = _ClusterLabels(Centres.load(as_path(clusters, "clusters")), inputs) if clusters else None
    rule = sleep_rule(
        inputs.options,
        idle_below=idle_below,
        horizon=horizon,
        confidence=confidence,
        risk=risk,
        min_duration=min_duration,
        cover=cover,
        cover_below=cover_below,
        watts=watts,
    )
    congestion = _congestion_scores(above, at_least, inputs)
    results: dict[str, dict[str, Any]] = {}  # by KPI
    forecast_scores: dict[str, ForecastScores] = {}  # by KPI, added up over the pieces of the data
    for model, panel in inputs.pairs(whole=rule.below is not None):
        start = time_of(since, model) or 0
        steps = model.steps(cast("Horizon", horizon))  # it takes a timedelta too
        kpi = panel.kpis[0]
        if not results:
            warn_if_trained_on(model, start)
        results[kpi] = _about(model, steps)
        origin_steps = first_steps(panel, start, steps, steps_in(every or 1, panel.period))
        screened = inputs.screened(model, panel, np.zeros(1, np.int64))
        if congestion:
            congestion.add(model, panel, screened, origin_steps, steps)
        if model.manifest.idle or _is_about_sleep(rule):
            results[kpi] |= score_sleep(model, panel, screened, origin_steps, rule_for(model, panel, rule, keep_awake))
            continue
        scores = forecast_scores.setdefault(kpi, ForecastScores(coverage, model.window))
        add_scores(scores, model, panel, screened, origin_steps, coverage, steps)
        if labels:
            labels.add(screened, start)
    inputs.wild.warn()

    for kpi, scores in forecast_scores.items():
        results[kpi] |= scores.summary()
        if labels:
            results[kpi]["nmae_by_cluster"] = scores.by_cluster(labels.by_cell)
    if congestion:
        for kpi, summary in congestion.summaries().items():
            results[kpi]["congestion"] = summary
    return _with_first_kpi_on_top(results)


def _is_about_sleep(rule: SleepRule) -> bool:
    return any(setting is not None for setting in (rule.below, rule.risk, rule.min_duration, rule.covers, rule.watts))


def _congestion_scores(above: object, at_least: int, inputs: Inputs) -> CongestionScores | None:
    at_least = AT_LEAST.checked("at_least", at_least)
    if above is not None:
        return CongestionScores(read_limits(above, "--above", inputs.options), at_least)
    if at_least > 1:
        raise CelltideError("--at-least counts the steps that reach a limit. Give that with --above.")
    return None


def _about(model: Model, steps: int) -> dict[str, Any]:
    return {"name": model.manifest.model, "engine": model.engine, "precision": model.precision, "horizon": steps}


def _with_first_kpi_on_top(results: dict[str, dict[str, Any]]) -> Evaluation:
    each_kpi = [{**scores, "kpi": kpi} for kpi, scores in results.items()]
    if len(each_kpi) == 1:
        return plain(each_kpi[0])
    return plain({**each_kpi[0], "kpis": each_kpi})


class _ClusterLabels:
    """Each cell's nearest centre, judged by the days before the test period."""

    def __init__(self, centres: Centres, inputs: Inputs) -> None:
        self.by_cell: dict[str, int] = {}
        self._centres = centres
        self._inputs = inputs
        self._has_read_all = False

    def add(self, panel: Panel, start: int) -> None:
        """Labels the cells of a Panel that is scored from the time `start` on."""
        if set(map(key, self._centres.kpis)) <= set(map(key, panel.kpis)):
            self._label(panel, start)
        elif not self._has_read_all:
            # The centres need KPIs that the model was not given, so those are read at the same step and clock.
            self._has_read_all = True
            options = replace(self._inputs.options, kpi=self._centres.kpis, step=panel.period, timezone=panel.timezone)
            for piece in read_pieces(self._inputs.data, options):
                self._label(piece, start)

    def _label(self, panel: Panel, start: int) -> None:
        labels = self._centres.label_panel(panel.before(start))
        self.by_cell.update(zip(panel.cells, labels.tolist(), strict=True))


@public(Keywords)
def compare(
    data: Data, old: BundleOrModel, new: BundleOrModel, *, since: Time, **keywords: Unpack[Keywords]
) -> Comparison:
    """Scores two bundles on the same steps, to decide whether the new one may replace the old.

    Args:
        data: A path, a Panel, a frame of pandas, Polars or Arrow, or a list of those.
        old: The bundle in use: its path, or a model from `load`.
        new: The bundle that would replace it. It must have the same step and KPI.
        since: Where the test period begins. Neither model should have been trained past it.
        **keywords: How to read the data and which engine to run, as `celltide.Keywords` explains.

    Returns:
        The dict that `celltide compare --json` prints. `old` and `new` are the bundles' nMAE, `worse` says whether
        the new one's is higher, and `worse_cells` lists the cells that got worse, the worst first.

    Example:
        >>> verdict = celltide.compare("kpis.csv", "city.ctide", "city.ctide", since="2026-01-20")
        >>> verdict["worse"]
        False
    """
    if since is None:
        raise CelltideError("say where the test period begins, with since=.")
    inputs = Inputs.of(data, keywords)
    return plain(comparison.compare(inputs, path_or_model(old, "old"), path_or_model(new, "new"), since))
