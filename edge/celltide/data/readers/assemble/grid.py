"""Finds the regular grid that stamps lie on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from celltide.arrays import Floats, Ints
from celltide.data.readers.assemble.store import Block
from celltide.data.readers.options import ReadOptions
from celltide.data.times import DAY, HOUR, MINUTE, format_duration, format_time
from celltide.errors import CelltideError, FileError

MAX_STEPS = 5_000_000
STAMPS_FOR_A_STEP = 12  # fewer may look coarser than they are
FAR, STRAY_STAMPS = 7 * DAY, 2  # more stamps than these confirm a jump that far ahead
QUARTER = 15 * MINUTE  # every time zone's offset is a multiple of it


@dataclass(frozen=True)
class Grid:
    first: int
    period: int
    steps: int

    def slots(self, block: Block) -> Ints:
        """The nearest step for each of a block's stamps."""
        return (block.times - block.ends * self.period - self.first + self.period // 2) // self.period


def _rounded(times: Ints, unit: int) -> Ints:
    return (times + unit // 2) // unit * unit


def commonest(values: Ints) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def spacing(times: Ints) -> int:
    """The step of sorted, distinct stamps. One stray stamp does not make it finer."""
    gaps = np.diff(times)
    finest = int(np.gcd.reduce(gaps))
    return finest if 5 * (gaps == finest).sum() > len(gaps) else commonest(gaps)


def _fault(blocks: Sequence[Block], time: int, problem: str) -> FileError:
    block = next(block for block in blocks if (block.times == time).any())
    return FileError(block.path, f"{format_time(time)} {problem}", block.line_at(int((block.times == time).argmax())))


def _check_strays(blocks: Sequence[Block], times: Ints) -> None:
    gaps = np.diff(times)
    for at in np.flatnonzero(gaps > 90 * DAY).tolist():
        before, after = at + 1, len(times) - at - 1
        if gaps[at] > 5 * 365 * DAY or 100 * min(before, after) <= len(times):
            problem = f"lies {gaps[at] // DAY:,} days from the rest of the data. Mend or remove this stray stamp."
            raise _fault(blocks, int(times[at] if before <= after else times[at + 1]), problem)


def _table_period(blocks: Sequence[Block], times: Ints, likely: int | None) -> int:
    if len(times) == 1:
        return likely or QUARTER
    period, minutes = spacing(times), np.unique(_rounded(times, MINUTE))
    # Collectors stamp rows a few seconds late: such a column is regular only once it is rounded to minutes.
    jittered = (np.diff(times) % period).any() or 5 * len(times) * period < times[-1] - times[0]
    if (times % MINUTE).any() and len(minutes) > 1 and (jittered or period > MINUTE) and DAY % spacing(minutes) == 0:
        return spacing(minutes) if jittered or DAY % period else period
    steps = {
        spacing(np.unique(block.times)): block for block in blocks if len(np.unique(block.times)) >= STAMPS_FOR_A_STEP
    }
    if len(steps) > 1:
        (fine, one), (coarse, other) = sorted(steps.items())[:2]
        problem = f"its step is {format_duration(coarse)}, but {one.path} has {format_duration(fine)}"
        raise FileError(other.path, f"{problem}. Convert them apart, with --step.")
    return period


def find_grid(blocks: Sequence[Block], likely: int | None = None, until: int | None = None) -> Grid:
    """Stamps after `until` are left out."""
    if until is not None:
        late = {block: block.times > until for block in blocks}
        blocks = [replace(b, times=np.where(own, b.times.min(), b.times)) for b, own in late.items() if not own.all()]
    times = np.unique(np.concatenate([block.times for block in blocks]))
    _check_strays(blocks, times)
    declared = max(block.period for block in blocks)
    period = declared or _table_period(blocks, times, likely)
    if declared:
        unit = math.gcd(period, QUARTER)
        slack = max(unit // 2, period // 4 - 1)
    else:
        unit = MINUTE if period % MINUTE == 0 else 1
        slack = HOUR if period % DAY == 0 else min(unit // 2, period // 4)  # a clock change moves midnight
        unit = 1 if len(times) > 1 and not (np.diff(times) % period).any() and period < 5 * MINUTE else unit
    phase = commonest(_rounded(times, unit) % period)
    snapped = _rounded(times - phase, period) + phase
    if (off := np.abs(times - snapped) > slack).any():
        problem = f"is off the grid of {format_duration(period)} that the other times lie on. Mend or remove it."
        if 20 * off.sum() >= len(times) and not declared:
            step = -(-4 * period // QUARTER) * QUARTER if period > 15 else MINUTE
            problem += f" If the stamps wander, combine them, as with --step {format_duration(step)}."
        raise _fault(blocks, int(times[off.argmax()]), problem)
    low = min(int(block.times.min()) - block.ends * period for block in blocks)
    high = max(int(block.times.max()) - block.ends * period for block in blocks)
    first, last = (_rounded(np.array([low, high]) - phase, period) + phase).tolist()
    steps = (last - first) // period + 1
    if steps > MAX_STEPS:
        span = f"{format_time(first)} to {format_time(last)}"
        raise CelltideError(f"{span} at {format_duration(period)} is over {MAX_STEPS:,} steps. Read less at a time.")
    return Grid(first, period, steps)


def lie_on_a_grid(exact: Floats, step: int | None) -> bool:
    """False for samples under a second apart, and, given a `step`, for those whose stamps wander too far for a grid."""
    times = np.unique(np.rint(exact).astype(np.int64))
    if len(times) < len(np.unique(exact)) and 10 * (np.diff(times) == 1).sum() >= 8 * (len(times) - 1) > 0:
        return False
    if not step or len(times) < STAMPS_FOR_A_STEP:
        return True
    period = _table_period([], times, None)
    off = np.abs((times - commonest(times % period) + period // 2) % period - period // 2) > (
        min(period // 4, HOUR if period % DAY == 0 else MINUTE)
    )
    wander = period < MINUTE and (step % period > 0 or (period == 1 and 10 * (np.diff(times) > 1).sum() > len(times)))
    return bool(20 * off.sum() < len(times) and not wander) or 2 * np.median(np.diff(times)) > step


def last_trusted(blocks: Sequence[Block], options: ReadOptions) -> int:
    """The stamp with which the data ends. Empty rows do not count, nor a few readings long after all the others."""
    times, place = np.unique(np.concatenate([block.times for block in blocks]), return_inverse=True)
    counts = np.bincount(place, np.concatenate([block.measured + bool(block.period) / 1e6 for block in blocks]))
    if not counts.any():
        return int(times[-1])
    times, counts = times[counts > 0], counts[counts > 0]
    usual, step = np.median(counts), spacing(times) if len(times) > 1 else 0
    for last in range(max(len(times) - 1 - STRAY_STAMPS, STRAY_STAMPS), len(times) - 1):
        silence, few = times[last + 1] - times[last], 2 * counts[last + 1 :].max() <= usual
        if silence > max(FAR, 7 * step) or (few and silence > max(2 * step, HOUR)):
            stray = _fault(
                blocks,
                int(times[last + 1]),
                f"lies long after the other readings, which end at {format_time(times[last])}",
            )
            options.warn_once("stray", f"{stray}. It is left out.")
            return int(times[last])
    return int(times[-1])


def coarser_cells(values: Floats) -> list[int]:
    """The rows of (cells, time) that hold a long run of values with the same few steps between them."""
    gaps, found = np.isnan(values), []
    for row in np.flatnonzero((gaps[:, 1:] > gaps[:, :-1]).sum(axis=1) >= STAMPS_FOR_A_STEP - 1).tolist():
        apart = np.diff(np.flatnonzero(~gaps[row]))
        if bytes([1]) * (STAMPS_FOR_A_STEP - 2) in ((apart[1:] == apart[:-1]) & (apart[1:] > 1)).tobytes():
            found.append(row)
    return found
