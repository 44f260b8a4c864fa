"""`celltide.idle_windows`: when each cell may sleep."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from celltide.api.keywords import (
    BundleOrModel,
    Data,
    Duration,
    Frame,
    Keywords,
    Limit,
    Names,
    Steps,
    Table,
    Time,
    Unpack,
)
from celltide.api.tables import column_names, frame_like
from celltide.api.wording import public
from celltide.data.columns import Columns
from celltide.data.frames import library_of
from celltide.data.limits import read_limits
from celltide.data.panel import Panel
from celltide.data.readers.options import ReadOptions
from celltide.data.times import seconds_in
from celltide.decisions import sleep
from celltide.decisions.covers import read_covers
from celltide.decisions.limit_check import LimitCheck
from celltide.decisions.rows import sleep_columns
from celltide.errors import CelltideError, listed, log
from celltide.runtime.forecasting import first_steps, slices
from celltide.runtime.idle_windows import thresholds
from celltide.runtime.inputs import Inputs, time_of
from celltide.runtime.model import Model


@public(Keywords)
def idle_windows(
    data: Data,
    bundle: BundleOrModel | None = None,
    *,
    idle_below: Limit | None = None,
    horizon: Steps | None = None,
    since: Time | None = None,
    confidence: float | None = None,
    keep_awake: Names | Table = (),
    risk: float | None = None,
    min_duration: Duration | None = None,
    cover: Table | None = None,
    cover_below: Limit | None = None,
    watts: Limit | None = None,
    graph: Table | None = None,
    **keywords: Unpack[Keywords],
) -> Frame:
    """Predicts the window in which each cell may sleep, as `celltide idle` does.

    Args:
        data: A path, a Panel, a frame of pandas, Polars or Arrow, or a list of those.
        bundle: A bundle's path, or a model from `load`. With none, the built-in starter model forecasts.
        idle_below: A step is idle below this load: a number, or a table `cell,threshold`. Only a TGCN bundle,
            which has learned its own, does without it.
        horizon: How far ahead to look: a number of steps, or a span such as "12h". The default is the bundle's.
        since: Predicts from every origin from this time on, and not only from the end of the data.
        confidence: The confidence from which a cell may sleep. The default is 0.5, or a TGCN's own.
        keep_awake: The cells that never sleep: names or patterns, a file with one on each line, or a frame `cell`.
        risk: Gives the longest window whose chance of being spoiled is at most this, in place of the likeliest one.
        min_duration: The shortest window, such as "2h".
        cover: A table `cell,cover[,factor]`. Only cells that have a cover sleep, and their load lands on it.
        cover_below: A cover's load, with that of its sleepers, must stay below this: a number, or a table.
        watts: What a cell saves while asleep: a number, or a table `cell,watts`.
        graph: A table `source,target[,weight]`, in place of a graph model's own graph.
        **keywords: How to read the data and which engine to run, as `celltide.Keywords` explains.

    Returns:
        A frame of the kind given, with the columns `cell`, `origin`, `confidence`, `idle`, `start`, `end`, `risk` and
        `reason`, and with `watts` also `saved_wh`. `idle` is 1 where the cell may sleep from `start` up to `end`.
        `risk` is the chance that this window is spoiled, and `reason` says why `idle` is 0.

    Example:
        >>> tonight = celltide.idle_windows("kpis.csv", idle_below=20, horizon="12h", risk=0.05, keep_awake=["*-A"])
    """
    parts = idle_in_columns(
        data,
        bundle=bundle,
        idle_below=idle_below,
        horizon=horizon,
        since=since,
        confidence=confidence,
        keep_awake=keep_awake,
        risk=risk,
        min_duration=min_duration,
        cover=cover,
        cover_below=cover_below,
        watts=watts,
        graph=graph,
        **keywords,
    )
    return frame_like(data, parts)


def idle_in_columns(
    data: Any,
    *,
    idle_below: object = None,
    horizon: Any = None,
    since: object = None,
    confidence: float | None = None,
    keep_awake: object = (),
    risk: float | None = None,
    min_duration: object = None,
    cover: object = None,
    cover_below: object = None,
    watts: object = None,
    **flags: Any,
) -> Iterator[Columns]:
    """The table of `idle_windows`, for a few cells at a time."""
    inputs = Inputs.of(data, flags)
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
    model, network = inputs.only_pair()
    origin_steps = first_steps(network, time_of(since, model))
    rule = rule_for(model, network, rule, keep_awake)
    inputs.screened(model, network, origin_steps)
    values_a_cell = network.steps + len(origin_steps) * len(sleep.SleepPlans._fields)
    for panel in [network] if rule.covers else slices(model, network, values_a_cell):
        plans = sleep.plan_sleep(model, panel, origin_steps, rule)
        yield sleep_columns(panel, origin_steps, plans, with_energy=rule.watts is not None)
    inputs.wild.warn()


def sleep_rule(
    options: ReadOptions | None,
    *,
    idle_below: object = None,
    horizon: Any = None,
    confidence: float | None = None,
    awake: tuple[str, ...] = (),
    risk: float | None = None,
    min_duration: object = None,
    cover: object = None,
    cover_below: object = None,
    watts: object = None,
) -> sleep.SleepRule:
    """Reads the flags of sleep and their tables. It needs no data."""
    return sleep.SleepRule(
        below=None if idle_below is None else read_limits(idle_below, "--idle-below", options, positive=True),
        horizon=horizon,
        confidence=confidence,
        awake=awake,
        risk=risk,
        min_duration=None if min_duration is None else seconds_in(min_duration),
        covers=read_covers(cover, cover_below, options),
        watts=None if watts is None else read_limits(watts, "--watts", options, positive=True, column="watts"),
    )


def rule_for(model: Model, network: Panel, rule: sleep.SleepRule, keep_awake: object) -> sleep.SleepRule:
    """The rule with its patterns of `keep_awake`, once it has been checked against the model and all the cells."""
    rule.min_steps(model)
    limit_check = LimitCheck("--idle-below")
    limit_check.add(model, network, thresholds(sleep.idle_rule(model, rule.below, rule.horizon), network.cells))
    awake = awake_patterns(keep_awake, network.cells)
    limit_check.warn()
    may_sleep = network.cells
    if rule.covers:
        rule.covers.warn_of_mismatch(network.cells)
        may_sleep = tuple(cell for cell in network.cells if cell in rule.covers.by_cell)
    if isinstance(rule.watts, dict):
        without_watts = [cell for cell in may_sleep if cell not in rule.watts]
        if without_watts:
            log.warning(
                "warning: --watts has no value for %s, so their savings are not counted.", listed(without_watts)
            )
    return replace(rule, awake=awake)


def awake_patterns(keep_awake: Any, cells: Sequence[str]) -> tuple[str, ...]:
    """The names and patterns that `keep_awake` gives. Of a frame or a dict, the column `cell` holds them."""
    is_frame = library_of(keep_awake) is not None and hasattr(type(keep_awake), "columns")
    if is_frame or isinstance(keep_awake, Mapping):
        if "cell" not in column_names(keep_awake):
            raise CelltideError("a frame or a dict of the cells to keep awake needs a column 'cell'.")
        keep_awake = np.atleast_1d(keep_awake["cell"]).tolist()
    return sleep.kept_awake(keep_awake, cells)
