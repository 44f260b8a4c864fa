"""Makes more traffic that could have happened, so that a model does not learn a few weeks by heart.

Loads add, so a blend of two cells is a cell too. And any day may run above or below the usual. A row's partner for
blending lies half a batch away, and has the same time of day and the same steps ahead.
"""

from dataclasses import replace

import numpy as np
import torch

from celltide.arrays import Floats, Ints
from celltide.data.times import DAY, WEEK
from celltide.runtime.manifest import Task
from celltide_training.network import Batch
from celltide_training.windows import Windows

_BLENDED_SHARE = 0.5  # of the rows
_MOST_BLEND = 0.5  # the partner's greatest share
_PARTNER_TARGET_LIMIT = 10  # deviations, so that one burst does not spoil a second row
_LEVEL_SPREAD = 0.1  # the deviation of the logarithm of today's level
_DRIFTING_SHARE = 0.7  # of the origins
_DAILY_DRIFT = 0.08  # the greatest deviation of a day's change in the logarithm of the level
_OTHER_WEEKDAY_SHARE = 0.7
_WEEKS_FOR_WEEKDAYS = 8  # with fewer, a weekday names a particular day


def _of_partner(values: torch.Tensor) -> torch.Tensor:
    return values.roll(len(values) // 2, 0)


def _blended_batch(batch: Batch) -> Batch:
    rows = len(batch.series)
    partner_is_measured = (_of_partner(batch.weight) > 1e-6).all(1, keepdim=True)
    share = _MOST_BLEND * torch.rand(rows, 1)
    share = torch.where((torch.rand(rows, 1) < _BLENDED_SHARE) & partner_is_measured, share, 0)
    partner_target = _of_partner(batch.target).clamp(-_PARTNER_TARGET_LIMIT, _PARTNER_TARGET_LIMIT)
    return replace(
        batch,
        series=torch.lerp(batch.series, _of_partner(batch.series), share),
        target=torch.lerp(batch.target, partner_target, share),
        zero=torch.lerp(batch.zero, _of_partner(batch.zero), share),
    )


def augmented(batch: Batch, recent: torch.Tensor, mix: bool) -> Batch:
    """For a model that reads lags: blends rows if `mix`, then moves today's level against the past days'.

    `recent` marks the lags that belong to today.
    """
    if mix:
        batch = _blended_batch(batch)
    change = torch.expm1(_LEVEL_SPREAD * torch.randn(len(batch.series), 1))
    return replace(
        batch,
        series=batch.series + (batch.series - batch.zero) * change * recent,
        target=batch.target + (batch.target - batch.zero) * change,
    )


def _blended(windows: Windows, rng: np.random.Generator) -> Windows:
    rows = len(windows.history)
    blended = np.flatnonzero(rng.random(rows) < _BLENDED_SHARE)
    partners = (blended + rows // 2) % rows
    share = _MOST_BLEND * rng.random((len(blended), 1), np.float32)
    partner_scale = share * windows.deviation[blended] / windows.deviation[partners]
    history = windows.history.copy()
    truth = windows.truth.copy()
    for values in (history, truth):
        values[blended] = (1 - share) * values[blended] + partner_scale * values[partners]
    return replace(windows, history=history, truth=truth)


def _daily_log_levels(windows: Windows, days: int, rng: np.random.Generator) -> Floats:
    """(rows, days): a smoothed random walk, which is alike for the cells of one origin."""
    origins = len(windows.history) // windows.group
    walk = np.cumsum(rng.standard_normal((origins, days + 1), np.float32), axis=1)
    walk = (walk[:, 1:] + walk[:, :-1]) / 2
    strength = rng.random((origins, 1), np.float32)
    strength[rng.random((origins, 1)) >= _DRIFTING_SHARE] = 0
    # A cell that varies little about its level drifts as little.
    largest = np.nan_to_num(np.fmax.reduce(windows.history, axis=1, keepdims=True))
    variability = np.minimum(4 * windows.deviation / (largest + 1e-30), 1)
    return (walk * strength).repeat(windows.group, axis=0) * (_DAILY_DRIFT * variability)


def _drifting(windows: Windows, task: Task, rng: np.random.Generator) -> Windows:
    """The level wanders from day to day. At the origin it is what it was."""
    days = (task.window + int(windows.leads.max())) // task.season + 3
    by_day = _daily_log_levels(windows, days, rng)
    phase = rng.random()

    def log_level_at(steps: Ints) -> Floats:
        """`steps` are (rows, n), or (1, n) for all rows alike."""
        whole_days, part = np.divmod(steps / task.season + phase, 1)
        day = whole_days.astype(np.intp)
        before = np.take_along_axis(by_day, day, 1)
        after = np.take_along_axis(by_day, day + 1, 1)
        return before + (after - before) * part.astype(np.float32)

    past = log_level_at(np.arange(task.window)[None])
    coming = log_level_at(task.window - 1 + windows.leads)
    at_origin = past[:, -1:]
    return replace(
        windows,
        history=windows.history * np.exp(past - at_origin),
        truth=windows.truth * np.exp(coming - at_origin),
    )


def _on_other_weekdays(windows: Windows, rng: np.random.Generator) -> Windows:
    rows = len(windows.origin)
    days_later = rng.integers(7, size=rows)
    days_later[rng.random(rows) >= _OTHER_WEEKDAY_SHARE] = 0
    return replace(windows, origin=windows.origin + DAY * days_later)


def varied(windows: Windows, task: Task, steps: int, rng: np.random.Generator) -> Windows:
    """For a stepwise model, which reads its raw window. The data has `steps` in all."""
    if not windows.others:  # a blend has no place in a graph
        windows = _blended(windows, rng)
    if task.non_negative:
        windows = _drifting(windows, task, rng)
    if steps * task.step < _WEEKS_FOR_WEEKDAYS * WEEK:
        windows = _on_other_weekdays(windows, rng)
    return windows
