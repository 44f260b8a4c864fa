"""Which of the stored times count, and how many are kept."""

import numpy as np

from celltide import _native
from celltide.arrays import Ints
from celltide.data.readers.assemble.grid import FAR, spacing
from celltide.data.times import DAY
from celltide.service.state import State

CONFIRMING_STEPS = 3  # data that jumps FAR ahead counts once this many steps have come
_LEAST_KEPT_A_DAY = 4  # times that are kept for each day of history, however coarse the step looks


def trusted(times: Ints, state: State, column: str) -> Ints:
    """Returns a column's sorted, distinct times without the strays that lie far ahead of the rest.

    A jump ahead is real if several steps confirm it, and no later file has gone on from before it.
    """
    jumps = np.flatnonzero(np.diff(times) > FAR) + 1
    runs = [run for run in np.split(times, jumps) if len(run) >= CONFIRMING_STEPS]
    while len(runs) > 1:
        before_jump = runs[-2]
        after_jump = runs[-1]
        written_before = state.last_written(column, int(before_jump[-2]), int(before_jump[-1]))
        written_after = state.last_written(column, int(after_jump[0]), int(after_jump[-1]))
        if written_after >= written_before:
            break
        runs.pop()
    if not runs:
        return times
    return times[times <= runs[-1][-1]]


def span_of(seconds: int | None, step: int) -> int:
    """Returns the seconds of history to keep: those that a bundle needs, or else the starter's window and two days."""
    if seconds:
        return seconds
    _, window, *_ = _native.extent(min(step, DAY))
    return window * step + 2 * DAY


def drop_old_readings(state: State, column: str, seconds: int, resampled_step: int | None) -> None:
    """Keeps a number of steps, not a span of time, so that no stray stamp can push history out."""
    stored_times, declared_steps, _ = state.stamps(column).T
    times = trusted(np.unique(stored_times), state, column)
    if len(times) < 2:
        return
    finest_declared = int(declared_steps[declared_steps > 0].min(initial=DAY))
    step = min(spacing(times), finest_declared)
    kept_seconds = span_of(seconds, resampled_step or step) + DAY
    kept_count = kept_seconds // min(step, DAY // _LEAST_KEPT_A_DAY)
    if len(times) > kept_count:
        state.drop_before(column, int(times[-kept_count]))
