"""Finds the regular grid that stamps lie on. Times and steps are in seconds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from celltide.arrays import Bools, Floats, Ints, median_of, sorted_distinct
from celltide.data.readers.assemble.store import Block
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.parse.stamp_columns import DAILY_OR_FINER, whole_seconds
from celltide.data.times import DAY, HOUR, MINUTE, format_duration, format_time
from celltide.errors import CelltideError, FileError

MAX_STEPS = 5_000_000
STAMPS_FOR_A_STEP = 12  # fewer may look coarser than they are
QUARTER = 15 * MINUTE  # every time zone's offset is a multiple of it
FAR = 7 * DAY  # a jump ahead that is longer than this needs to be confirmed
STRAY_STAMPS = 2  # more stamps than these confirm such a jump

_LONG_BREAK = 90 * DAY  # beyond it, under 1% of the stamps are strays
_IMPOSSIBLE_BREAK = 5 * 365 * DAY  # beyond it, any number of stamps are
_SUGGESTED_STEPS = (MINUTE, QUARTER, 30 * MINUTE, HOUR, 2 * HOUR, 4 * HOUR, 12 * HOUR)  # each divides a day
_MEAN_MONTH = 365.25 * DAY / 12
_MONTH_SLACK = 3 * DAY  # how far a run of whole months may be from as many mean ones


@dataclass(frozen=True)
class Grid:
    """A run of intervals of equal length."""

    first: int  # the start of the first interval
    period: int  # the step
    steps: int

    def slots(self, block: Block) -> Ints:
        """The nearest step for each of a block's stamps. It may lie outside the grid."""
        starts = block.times - self.period if block.ends else block.times
        return (starts - self.first + self.period // 2) // self.period


class _Snapping(NamedTuple):
    """How stamps are moved onto a grid."""

    unit: int  # the grid's phase is a multiple of it
    slack: int  # how far a stamp may lie from the grid


def _rounded(times: Ints, unit: int) -> Ints:
    return (times + unit // 2) // unit * unit


def commonest(values: Ints) -> int:
    """The value that occurs most often, and the least of them in a tie."""
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def spacing(times: Ints) -> int:
    """The step of sorted, distinct stamps. One stray stamp does not make it finer.

    It is the greatest common divisor of their distances if over a fifth of them have it, else the commonest distance.
    """
    distances = np.diff(times)
    divisor = int(np.gcd.reduce(distances))
    return divisor if 5 * (distances == divisor).sum() > len(distances) else commonest(distances)


def _error_at(blocks: Sequence[Block], time: int, problem: str) -> FileError:
    """An error that names the first file and line with this time."""
    block = next(block for block in blocks if (block.times == time).any())
    line = block.line_at(int((block.times == time).argmax()))
    return FileError(block.path, f"{format_time(time)} {problem}", line)


def _refuse_strays(blocks: Sequence[Block], times: Ints) -> None:
    distances = np.diff(times)
    for index in np.flatnonzero(distances > _LONG_BREAK).tolist():
        count_before = index + 1
        count_after = len(times) - count_before
        if distances[index] > _IMPOSSIBLE_BREAK or 100 * min(count_before, count_after) <= len(times):
            stray = times[index] if count_before <= count_after else times[index + 1]
            problem = f"lies {distances[index] // DAY:,} days from the rest of the data."
            raise _error_at(blocks, int(stray), f"{problem} Mend or remove this stray stamp.")


def _refuse_months(blocks: Sequence[Block], times: Ints) -> None:
    """Months are of different lengths, so they lie on no grid."""
    distances = np.diff(times)
    if len(distances) < 2:
        return
    months = np.rint(distances / _MEAN_MONTH)
    are_whole_months = months.all() and (np.abs(distances - months * _MEAN_MONTH) <= _MONTH_SLACK).all()
    if are_whole_months:
        count = int(months.min())
        span = "month" if count == 1 else f"{count} months"
        raise FileError(blocks[0].path, f"the data has one value for each {span}. {DAILY_OR_FINER}")


def _step_of_late_stamps(times: Ints, exact_step: int) -> int | None:
    """The step of stamps that a collector writes a few seconds late. They are regular once rounded to minutes.

    `exact_step` is their spacing as they stand. None if they are not such stamps.
    """
    minutes = sorted_distinct(_rounded(times, MINUTE))
    if not (times % MINUTE).any() or len(minutes) < 2 or DAY % spacing(minutes):
        return None
    leave_grid_mostly_empty = 5 * len(times) * exact_step < times[-1] - times[0]
    if (np.diff(times) % exact_step).any() or leave_grid_mostly_empty:
        return spacing(minutes)
    if exact_step <= MINUTE:
        return None
    if DAY % exact_step == 0:
        return exact_step
    # A step such as 901 s is a slow clock, until it has drifted too far. A dashboard's 345 s is a step of its own.
    drift = abs(exact_step - spacing(minutes)) * (times[-1] - times[0]) // exact_step
    return spacing(minutes) if drift <= MINUTE else exact_step


def _refuse_mixed_steps(blocks: Sequence[Block]) -> None:
    block_of_step = {}
    for block in blocks:
        times = sorted_distinct(block.times)
        if len(times) >= STAMPS_FOR_A_STEP:
            block_of_step[spacing(times)] = block
    if len(block_of_step) > 1:
        fine, coarse = sorted(block_of_step)[:2]
        problem = f"its step is {format_duration(coarse)}, but {block_of_step[fine].path} has {format_duration(fine)}"
        raise FileError(block_of_step[coarse].path, f"{problem}. Convert them apart, with --step.")


def _step_of_stamps(blocks: Sequence[Block], times: Ints, likely: int | None) -> int:
    """The step of files that declare none, from their sorted, distinct `times`."""
    if len(times) == 1:
        return likely or QUARTER
    exact_step = spacing(times)
    rounded_step = _step_of_late_stamps(times, exact_step)
    if rounded_step is not None:
        return rounded_step
    _refuse_mixed_steps(blocks)
    return exact_step


def _snapping(times: Ints, step: int, is_declared: bool) -> _Snapping:
    if is_declared:
        unit = math.gcd(step, QUARTER)
        return _Snapping(unit, slack=max(unit // 2, step // 4 - 1))
    unit = MINUTE if step % MINUTE == 0 else 1
    slack = HOUR if step % DAY == 0 else min(unit // 2, step // 4)  # a clock change moves midnight
    is_exactly_regular = len(times) > 1 and not (np.diff(times) % step).any()
    is_near_a_minute = abs(times[0] - _rounded(times[:1], MINUTE)[0]) <= slack
    if is_exactly_regular and step < 5 * MINUTE and not is_near_a_minute:
        unit = 1  # such fast samples keep their own seconds
    return _Snapping(unit, slack)


def _phase_and_strays(times: Ints, step: int, is_declared: bool) -> tuple[int, Bools]:
    """How far the grid lies after the multiples of `step`, and which stamps are off that grid."""
    snapping = _snapping(times, step, is_declared)
    phase = commonest(_rounded(times, snapping.unit) % step)
    snapped = _rounded(times - phase, step) + phase
    return phase, np.abs(times - snapped) > snapping.slack


def _are_many(is_off: Bools) -> bool:
    """Whether so many stamps are off their grid that they wander, and are not a few mistakes."""
    return bool(20 * is_off.sum() >= len(is_off))


def _find_phase(blocks: Sequence[Block], times: Ints, step: int, is_declared: bool) -> int:
    """How far the grid lies after the multiples of `step`. It raises an error for a stamp that is off that grid."""
    phase, is_off = _phase_and_strays(times, step, is_declared)
    if not is_off.any():
        return phase
    problem = f"is off the grid of {format_duration(step)} that the other times lie on. Mend or remove it."
    if step > DAY:
        problem += f" {DAILY_OR_FINER}"
    elif _are_many(is_off) and not is_declared:
        # The suggested step holds at least four samples.
        suggested = next((longer for longer in _SUGGESTED_STEPS if longer >= 4 * step), DAY)
        problem += f" If the stamps wander, combine them, as with --step {format_duration(suggested)}."
    raise _error_at(blocks, int(times[is_off.argmax()]), problem)


def _without_times_after(blocks: Sequence[Block], until: int) -> list[Block]:
    """A later time is replaced by the block's first, so that the others keep their places and can name their lines."""
    kept = []
    for block in blocks:
        is_late = block.times > until
        if not is_late.all():
            kept.append(replace(block, times=np.where(is_late, block.times.min(), block.times)))
    return kept


def _covering_grid(blocks: Sequence[Block], step: int, phase: int) -> Grid:
    starts = []
    for block in blocks:
        shift = step if block.ends else 0
        starts += [int(block.times.min()) - shift, int(block.times.max()) - shift]
    snapped = _rounded(np.array(starts) - phase, step) + phase
    first = int(snapped.min())
    last = int(snapped.max())
    steps = (last - first) // step + 1
    if steps > MAX_STEPS:
        span = f"{format_time(first)} to {format_time(last)}"
        raise CelltideError(f"{span} at {format_duration(step)} is over {MAX_STEPS:,} steps. Read less at a time.")
    return Grid(first, step, steps)


def find_grid(blocks: Sequence[Block], likely: int | None = None, until: int | None = None) -> Grid:
    """The grid that covers the blocks' stamps, but for those after `until`. A single stamp gets the `likely` step."""
    if until is not None:
        blocks = _without_times_after(blocks, until)
    times = sorted_distinct(np.concatenate([block.times for block in blocks]))
    _refuse_strays(blocks, times)
    declared_step = max(block.period for block in blocks)
    if not declared_step:
        _refuse_months(blocks, times)
    step = declared_step or _step_of_stamps(blocks, times, likely)
    phase = _find_phase(blocks, times, step, is_declared=bool(declared_step))
    return _covering_grid(blocks, step, phase)


def _are_under_a_second_apart(exact: Floats, seconds: Ints) -> bool:
    """Whether some stamps share a second, and four in five of the distinct `seconds` follow each other directly."""
    if len(seconds) < 2 or len(seconds) >= len(sorted_distinct(exact)):
        return False
    return bool(5 * (np.diff(seconds) == 1).sum() >= 4 * (len(seconds) - 1))


def _wander(times: Ints, wanted_step: int, is_declared: bool) -> bool:
    """Whether sorted, distinct stamps keep to no grid that could be resampled to `wanted_step`."""
    step = _step_of_stamps([], times, None)
    is_odd_step = step % MINUTE != 0 and DAY % step != 0
    if (step < MINUTE or is_odd_step) and wanted_step % step:
        return True
    if step == 1 and 10 * (np.diff(times) > 1).sum() > len(times):  # any whole seconds fit a grid of one second
        return True
    _, is_off = _phase_and_strays(times, step, is_declared=False)
    if _are_many(is_off) and not is_declared:  # `_find_phase` would refuse them, and suggest --step
        return True
    phase = commonest(times % step)
    distances_from_grid = np.abs((times - phase + step // 2) % step - step // 2)
    slack = min(step // 4, HOUR if step % DAY == 0 else MINUTE)
    return _are_many(distances_from_grid > slack)


def lie_on_a_grid(exact: Floats, step: int | None, is_declared: bool = False) -> bool:
    """False for samples that must be combined into steps first. `exact` has their times, with fractions.

    Those are samples under a second apart. Given a `step`, they are also samples that wander, two or more to a step.
    `is_declared` says that the file states its own step, which allows its stamps more slack.
    """
    times = sorted_distinct(whole_seconds(exact))
    if _are_under_a_second_apart(exact, times):
        return False
    if not step or len(times) < STAMPS_FOR_A_STEP:
        return True
    return not _wander(times, step, is_declared) or bool(2 * np.median(np.diff(times)) > step)


def _reading_counts(block: Block) -> Floats:
    """How many values each of a block's times has. An interval that a file declares counts a little, even if empty."""
    return block.measured + (1e-6 if block.period else 0.0)


def last_trusted(blocks: Sequence[Block], options: ReadOptions) -> int:
    """The stamp with which the data ends. Empty rows do not count, nor a few readings long after all the others."""
    times, places = np.unique(np.concatenate([block.times for block in blocks]), return_inverse=True)
    counts = np.bincount(places, np.concatenate([_reading_counts(block) for block in blocks]))
    if not counts.any():
        return int(times[-1])
    times = times[counts > 0]
    counts = counts[counts > 0]
    usual_count = median_of(counts)
    step = spacing(times) if len(times) > 1 else 0
    for last in range(max(len(times) - 1 - STRAY_STAMPS, STRAY_STAMPS), len(times) - 1):
        silence = times[last + 1] - times[last]
        few_cells_follow = 2 * counts[last + 1 :].max() <= usual_count
        longest_silence = max(2 * step, HOUR) if few_cells_follow else max(FAR, 7 * step)
        if silence > longest_silence:
            problem = f"lies long after the other readings, which end at {format_time(times[last])}"
            options.warn_once("stray", f"{_error_at(blocks, int(times[last + 1]), problem)}. It is left out.")
            return int(times[last])
    return int(times[-1])


def coarser_cells(values: Floats) -> list[int]:
    """The rows of (cells, time) that seem to have a longer step for a time.

    Such a row has a run of STAMPS_FOR_A_STEP values, with the same number of gaps between each and the next.
    """
    is_gap = np.isnan(values)
    gaps_begun = (is_gap[:, 1:] > is_gap[:, :-1]).sum(axis=1)
    long_run = np.ones(STAMPS_FOR_A_STEP - 2, bool).tobytes()  # searching bytes is quicker than a sliding window
    rows = []
    for row in np.flatnonzero(gaps_begun >= STAMPS_FOR_A_STEP - 1).tolist():
        distances = np.diff(np.flatnonzero(~is_gap[row]))
        repeats_long_distance = (distances[1:] == distances[:-1]) & (distances[1:] > 1)
        if long_run in repeats_long_distance.tobytes():
            rows.append(row)
    return rows
