"""The chance that each cell reaches a limit within a horizon (docs/decisions.md). The core draws the paths."""

from typing import NamedTuple

import numpy as np

from celltide import _native
from celltide.arrays import Floats, Ints
from celltide.data.columns import Columns
from celltide.data.limits import Limits, limits_for
from celltide.data.panel import Panel
from celltide.data.times import WEEK
from celltide.decisions.core import as_records, request_at
from celltide.errors import CelltideError
from celltide.runtime.model import Horizon, Model

_RECORD = np.dtype([("threshold", "f4"), ("chance", "f4"), ("steps", "f4"), ("first", "i4"), ("worst", "i4")])


class Congestion(NamedTuple):
    """For each cell. Steps count from 0, the first after the origin; -1 stands for none."""

    threshold: Floats
    chance: Floats  # that enough steps reach the threshold; NaN for a cell with no measurement or no limit
    steps: Floats  # how many are expected to
    first: Ints  # the step with which the chance passes one half
    worst: Ints  # the step that is likeliest to reach the threshold


def congestion_steps(model: Model, horizon: Horizon) -> int:
    """A horizon in steps. The default is a week, or as far as the model reaches."""
    if model.manifest.idle:
        raise CelltideError("congestion needs a model that forecasts traffic, not idle windows.")
    if horizon is None:
        return min(WEEK // model.manifest.task.step, model.max_horizon)
    return model.steps(horizon)


def congestion_chances(
    model: Model,
    panel: Panel,
    above: Limits | None = None,
    horizon: Horizon = None,
    at_least: int = 1,
    first: int | None = None,
) -> Congestion:
    """Looks ahead from the Panel's end, or from the step `first`. The default limit is each window's 0.995 quantile."""
    steps = congestion_steps(model, horizon)
    if at_least > steps:
        raise CelltideError(f"--at-least {at_least} is more than the {steps} steps of the horizon. Raise --horizon.")
    limits = None if above is None else limits_for(above, panel.cells)
    request = request_at(model, panel, panel.steps if first is None else first)
    records = as_records(_native.find_congestion(*request, steps, limits, at_least), _RECORD)
    return Congestion(*(records[name].copy() for name in Congestion._fields))


def likeliest_first(columns: Columns) -> Columns:
    """The rows by falling `chance`. Equal ones keep their order, and empty ones go last."""
    order = np.argsort(-np.asarray(columns["chance"]), kind="stable")
    return {name: column[order] for name, column in columns.items()}
