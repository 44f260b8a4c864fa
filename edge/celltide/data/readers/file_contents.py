"""What a file's reader hands over, before anything is put on a grid."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from celltide.arrays import Floats, Ints

Row = list[str]  # a table's row, as the text of its fields

MAX_VALUE = 1e16  # a window's sum of squares must fit float32
MAX_NAME = 1024  # characters in a cell's name
DOWNTIME = ("pmcelldowntimeauto", "pmcelldowntimeman")  # the counters of the seconds for which a cell was down


@dataclass(frozen=True, eq=False)
class Readings:
    """One column of one file. Row i is `values[i]`, of `cells[cell[i]]` at `times[time[i]]`."""

    column: str
    cells: list[str]
    cell: Ints
    times: Ints  # UTC seconds
    time: Ints
    values: Floats
    lines: Ints | None = None  # each row's line in the file; with None, the rows count from 1
    period: int = 0  # the step in seconds as the file declares it, or 0
    ends: bool = False  # the stamps label the end of their interval
    counted: Ints | None = None  # the result of `measured`, where the rows themselves have been left out
    unit: str = ""  # such as `b/s`, where the values were written with one

    def measured(self) -> Ints:
        """How many values each of `times` has."""
        if self.counted is not None:
            return self.counted
        return np.bincount(self.time[~np.isnan(self.values)], minlength=len(self.times))


@dataclass(eq=False)
class Contents:
    """All that was read from one file or frame."""

    path: Path
    readings: list[Readings]
    columns: set[str]  # every KPI or counter in the file, read or not
    recognised: dict[str, Any] = field(default_factory=dict)  # the format and the columns' roles, for `inspect`
    modified: int = 0  # when the file last changed, in nanoseconds since 1970
    kinds: dict[str, str] = field(default_factory=dict)  # by column, where the file shows one
