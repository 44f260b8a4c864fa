"""Places local stamps in UTC, across both clock changes."""

from pathlib import Path

import numpy as np

from celltide.arrays import Floats, Ints
from celltide.data.readers.parse.stamps import Times
from celltide.data.times import DAY, format_time, from_local
from celltide.errors import FileError, log


def _second_pass(local: list[int]) -> list[bool]:
    """Which of one cell's stamps in repeated hours, oldest row first, belong to the hour's second pass."""
    seen: set[int] = set()
    wrapped, previous, second = False, -DAY, []
    for stamp in local:
        wrapped = abs(stamp - previous) < DAY and (wrapped or stamp < previous)
        second.append(wrapped or stamp in seen)
        seen.add(stamp)
        previous = stamp
    return second


def place_local(
    path: Path, zone: str, stamps: Times, time: Ints, cell: Ints, values: list[Floats], lines: Ints | None
) -> tuple[Ints, Ints]:
    """The instants, and each row's index into them. The order of rows tells a repeated hour's passes apart."""
    local = stamps.seconds
    first, last = (np.where(stamps.zoned, local, utc) for utc in from_local(zone, local))
    for row in np.flatnonzero((first > last)[time]).tolist():
        if not all(np.isnan(column[row]) for column in values):
            shown = format_time(local[time[row]])[:-1]
            problem = f"{shown} does not exist in {zone}: the clock skips it. Is --timezone right?"
            raise FileError(path, problem, row + 1 if lines is None else int(lines[row]))

    repeated = np.flatnonzero(first < last)
    rows = np.flatnonzero((first < last)[time])
    if not len(rows):
        return first, time
    trend = np.sign(np.diff(local[time[cell == cell[rows[0]]]]))
    if min((trend > 0).sum(), (trend < 0).sum()) > len(trend) / 4 + 1:
        log.warning("%s: the rows are in no order of time, so the two passes of a repeated hour may be swapped.", path)
    rows = rows[::-1] if trend.sum() < 0 else rows
    rows = rows[np.argsort(cell[rows], kind="stable")]
    time = time.copy()
    for own in np.split(rows, np.flatnonzero(np.diff(cell[rows])) + 1):
        later = own[_second_pass(local[time[own]].tolist())]
        time[later] = len(first) + np.searchsorted(repeated, time[later])
    return np.concatenate([first, last[repeated]]), time
