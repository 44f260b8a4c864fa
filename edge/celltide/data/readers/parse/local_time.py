"""Places local stamps in UTC, across both clock changes."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from celltide.arrays import Floats, Ints
from celltide.data.readers.parse.stamp_columns import Times
from celltide.data.times import DAY, format_time, from_local
from celltide.errors import FileError, log


class RowTimes(NamedTuple):
    """The time of row i is `times[time[i]]`."""

    times: Ints  # UTC seconds
    time: Ints


def _in_second_pass(local_stamps: list[int]) -> list[bool]:
    """Which of one cell's stamps in repeated hours belong to the hour's second pass. The oldest row comes first."""
    seen: set[int] = set()
    clock_went_back = False
    previous = -DAY
    in_second_pass = []
    for stamp in local_stamps:
        same_night = abs(stamp - previous) < DAY
        clock_went_back = same_night and (clock_went_back or stamp < previous)
        in_second_pass.append(clock_went_back or stamp in seen)
        seen.add(stamp)
        previous = stamp
    return in_second_pass


def _runs_backwards(path: Path, local_stamps: Ints) -> bool:
    """Whether one cell's rows begin with the newest. It warns if they are in neither order."""
    moves = np.diff(local_stamps)
    forwards = int((moves > 0).sum())
    backwards = int((moves < 0).sum())
    if min(forwards, backwards) > len(moves) / 4 + 1:
        log.warning("%s: the rows are in no order of time, so the two passes of a repeated hour may be swapped.", path)
    return backwards > forwards


def place_local(
    path: Path, zone: str, stamps: Times, time: Ints, cell: Ints, values: list[Floats], lines: Ints | None
) -> RowTimes:
    """The rows' times in UTC. `time`, `cell`, `lines` and each of `values` have one entry for each row.

    The order of a cell's rows tells the two passes of autumn's repeated hour apart. A row in spring's skipped hour
    is refused, unless it is empty.
    """
    local = stamps.seconds
    first_pass, second_pass = from_local(zone, local)
    first_pass = np.where(stamps.zoned, local, first_pass)
    second_pass = np.where(stamps.zoned, local, second_pass)
    is_skipped = first_pass > second_pass
    is_repeated = first_pass < second_pass

    for row in np.flatnonzero(is_skipped[time]).tolist():
        if not all(np.isnan(column[row]) for column in values):
            shown = format_time(local[time[row]]).removesuffix("Z")
            problem = f"{shown} does not exist in {zone}: the clock skips it. Is --timezone right?"
            raise FileError(path, problem, row + 1 if lines is None else int(lines[row]))

    rows = np.flatnonzero(is_repeated[time])
    if not len(rows):
        return RowTimes(first_pass, time)
    if _runs_backwards(path, local[time[cell == cell[rows[0]]]]):
        rows = rows[::-1]
    rows = rows[np.argsort(cell[rows], kind="stable")]

    # The second passes are appended to the times, and their rows are pointed there.
    repeated = np.flatnonzero(is_repeated)
    time = time.copy()
    for cell_rows in np.split(rows, np.flatnonzero(np.diff(cell[rows])) + 1):
        later_rows = cell_rows[_in_second_pass(local[time[cell_rows]].tolist())]
        time[later_rows] = len(first_pass) + np.searchsorted(repeated, time[later_rows])
    return RowTimes(np.concatenate([first_pass, second_pass[repeated]]), time)
