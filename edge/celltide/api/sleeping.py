"""`celltide.idle_windows`: when each cell may sleep."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from celltide.api.keywords import BundleOrModel, Data, Frame, Keywords, Limit, Names, Steps, Table, Time, Unpack
from celltide.api.tables import column_names, frame_like
from celltide.api.wording import public
from celltide.data.columns import Columns
from celltide.data.frames import library_of
from celltide.data.limits import Limits, read_limits
from celltide.decisions import sleep
from celltide.decisions.rows import idle_columns
from celltide.errors import CelltideError
from celltide.runtime.forecasting import first_steps, slices
from celltide.runtime.idle_windows import thresholds
from celltide.runtime.inputs import Inputs, time_of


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
        graph: A table `source,target[,weight]`, in place of a graph model's own graph.
        **keywords: How to read the data and which engine to run, as `celltide.Keywords` explains.

    Returns:
        A frame of the kind given, with the columns `cell`, `origin`, `confidence`, `idle`, `start` and `end`.
        `idle` is 1 where the cell may sleep from `start` up to `end`.

    Example:
        >>> tonight = celltide.idle_windows("kpis.csv", idle_below=20, horizon="12h", keep_awake=["*-A"])
    """
    parts = idle_in_columns(
        data,
        bundle=bundle,
        idle_below=idle_below,
        horizon=horizon,
        since=since,
        confidence=confidence,
        keep_awake=keep_awake,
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
    **flags: Any,
) -> Iterator[Columns]:
    """The table of `idle_windows`, for a few cells at a time."""
    inputs = Inputs.of(data, flags)
    below = idle_limits(idle_below, inputs)
    model, network = inputs.only_pair()
    thresholds(sleep.idle_rule(model, below, horizon), network.cells)  # checks all cells before any row is given
    origin_steps = first_steps(network, time_of(since, model))
    awake = awake_patterns(keep_awake, network.cells)
    inputs.screened(model, network, origin_steps)
    for panel in slices(model, network, len(origin_steps) * model.steps(horizon)):
        windows, may_sleep = sleep.idle_windows(model, panel, origin_steps, confidence, awake, below, horizon)
        yield idle_columns(panel, origin_steps, windows, may_sleep)
    inputs.wild.warn()


def idle_limits(idle_below: object, inputs: Inputs) -> Limits | None:
    """The thresholds that `idle_below` gives, or None if it was left out."""
    if idle_below is None:
        return None
    return read_limits(idle_below, "--idle-below", inputs.options, positive=True)


def awake_patterns(keep_awake: Any, cells: Sequence[str]) -> tuple[str, ...]:
    """The names and patterns that `keep_awake` gives. Of a frame or a dict, the column `cell` holds them."""
    is_frame = library_of(keep_awake) is not None and hasattr(type(keep_awake), "columns")
    if is_frame or isinstance(keep_awake, Mapping):
        if "cell" not in column_names(keep_awake):
            raise CelltideError("a frame or a dict of the cells to keep awake needs a column 'cell'.")
        keep_awake = np.atleast_1d(keep_awake["cell"]).tolist()
    return sleep.kept_awake(keep_awake, cells)
