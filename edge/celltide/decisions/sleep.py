"""When each cell may sleep (docs/decisions.md). The core draws the paths, and chooses the windows and the reasons."""

import math
import numbers
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from celltide import _native
from celltide.arrays import Bools, Floats, Ints
from celltide.data.limits import Limits, limits_for
from celltide.data.panel import Panel
from celltide.data.readers.options import matches
from celltide.data.times import format_duration
from celltide.decisions.core import as_records, request_at
from celltide.decisions.covers import Covers
from celltide.decisions.keep_awake import kept_awake as kept_awake
from celltide.decisions.keep_awake import unmatched as unmatched
from celltide.decisions.spell_search import down_at
from celltide.errors import CelltideError
from celltide.runtime.idle_windows import IdleWindows, as_windows
from celltide.runtime.manifest import IdleRule
from celltide.runtime.model import Horizon, Model

CONFIDENCE = 0.5  # that a cell needs, where the bundle has no figure of its own
REASONS = tuple(map(_native.reason_name, range(_native.CT_REASON_NO_ROOM + 1)))  # the first is "", for none

_ANY_CONFIDENCE = -1.0  # the core takes 0 for its default
_RECORD = np.dtype(
    [
        ("confidence", "f4"),
        ("risk", "f4"),
        ("start", "i4"),
        ("end", "i4"),
        ("idle", "i4"),
        ("reason", "i4"),
        ("saved_wh", "f4"),
    ]
)


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


@dataclass(frozen=True)
class SleepRule:
    """The flags of `celltide idle`. Its tables may name cells that a Panel lacks."""

    below: Limits | None = None
    horizon: Horizon = None
    confidence: float | None = None
    awake: tuple[str, ...] = ()  # patterns
    risk: float | None = None
    min_duration: int | None = None  # seconds
    covers: Covers | None = None
    watts: Limits | None = None

    def __post_init__(self) -> None:
        if self.confidence is not None and not (_is_number(self.confidence) and 0 <= self.confidence <= 1):
            raise CelltideError(f"--confidence must be from 0 to 1, not {self.confidence!r}.")
        if self.risk is not None and not (_is_number(self.risk) and 0 < self.risk < 1):
            raise CelltideError(f"--risk is a chance above 0 and below 1, such as 0.05; not {self.risk!r}.")

    def min_steps(self, model: Model) -> int:
        """The steps of the shortest window. A rule that does not fit the model is an error."""
        idle_rule(model, self.below, self.horizon)
        if model.manifest.idle and (self.risk is not None or self.covers):
            raise CelltideError("a tgcn bundle has no quantiles, which --risk and --cover need. Use a forecaster.")
        step = model.manifest.task.step
        steps = math.ceil((self.min_duration or step) / step)
        horizon = model.steps(self.horizon)
        if steps > horizon:
            problem = f"--min-duration is longer than the horizon of {format_duration(horizon * step)}"
            raise CelltideError(f"{problem}. Shorten it, or raise --horizon.")
        return steps


class SleepPlans(NamedTuple):
    """Arrays of (cells, origins). Steps count from 0, the first after the origin; `end` is exclusive."""

    confidence: Floats  # that there is a window; NaN for a cell with no measurement
    risk: Floats  # that this one is spoiled; NaN too for a TGCN
    start: Ints
    end: Ints
    idle: Bools  # whether the cell may sleep
    reason: Ints  # an index into REASONS
    saved_wh: Floats  # NaN for a cell with no watts


class _CoreRule(NamedTuple):
    """The members of a ct_sleep_rule."""

    risk: float
    confidence: float
    min_steps: int
    keep_awake: Bools
    down: Bools | None
    watts: Floats | None
    cover: Ints | None = None
    factor: Floats | None = None
    cover_below: Floats | None = None


def idle_rule(model: Model, below: Limits | None, horizon: Horizon = None) -> IdleRule:
    """What counts as idle. A TGCN has learned its own rule, and any other model needs `below`."""
    learned = model.manifest.idle
    if learned:
        if below not in (None, learned.below) or model.steps(horizon) != model.horizon:
            raise CelltideError(
                "a tgcn bundle has learned its threshold and its horizon. Leave --idle-below and --horizon out."
            )
        return learned
    if below is None:
        raise CelltideError(
            f"{model.manifest.model} forecasts traffic. Say what is idle with --idle-below, or use a tgcn bundle."
        )
    return IdleRule(below or 0.0, recent=0, classes=False, confidence=CONFIDENCE)


def _core_rule(model: Model, panel: Panel, rule: SleepRule) -> _CoreRule:
    return _CoreRule(
        rule.risk or 0,
        _ANY_CONFIDENCE if rule.confidence == 0 else rule.confidence or 0,
        rule.min_steps(model),
        np.array([matches(cell, rule.awake) for cell in panel.cells], bool),
        None,
        None if rule.watts is None else limits_for(rule.watts, panel.cells),
        *(rule.covers.rows(panel.cells) if rule.covers else ()),
    )


def plan_sleep(model: Model, panel: Panel, firsts: Ints, rule: SleepRule, down: Bools | None = None) -> SleepPlans:
    """Plans from the origin before each step of `firsts`. With covers, the Panel must hold them too.

    `down` is (cells, origins): whether the cell is in a drop spell. Without it the spells are searched for, which
    takes longer than the plans do.
    """
    core_rule = _core_rule(model, panel, rule)
    below = limits_for(idle_rule(model, rule.below, rule.horizon).below, panel.cells)
    steps = model.steps(rule.horizon)
    if down is None:
        down = down_at(model, panel, firsts)
    records = np.empty((len(panel.cells), len(firsts)), _RECORD)
    for index, first in enumerate(firsts.tolist()):
        rows = _native.plan_sleep(
            *request_at(model, panel, first), steps, below, core_rule._replace(down=down[:, index])
        )
        records[:, index] = as_records(rows, _RECORD)
    plans = SleepPlans(*(records[name].copy() for name in SleepPlans._fields))
    return plans._replace(idle=plans.idle.astype(bool))


def idle_windows(
    model: Model,
    panel: Panel,
    firsts: Ints,
    confidence: float | None,
    awake: tuple[str, ...],
    below: Limits | None = None,
    horizon: Horizon = None,
) -> tuple[IdleWindows, Bools]:
    """The likeliest windows of `plan_sleep`, and whether the cell may sleep in them, as arrays of (cells, origins)."""
    plans = plan_sleep(model, panel, firsts, SleepRule(below, horizon, confidence, awake))
    return IdleWindows(plans.confidence, plans.start, plans.end), plans.idle


def windows_from_chances(chance: Floats, period: int) -> IdleWindows:
    """The likeliest windows, from (..., steps) chances that a step is idle. The paths are a usual cell's."""
    *shape, steps = chance.shape
    windows = as_windows(_native.likeliest_windows(1 - chance.reshape(-1, steps), period))
    return IdleWindows(windows.confidence.reshape(shape), windows.start.reshape(shape), windows.end.reshape(shape))
