"""A limit for the cells: one number, or a table `cell,threshold`."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from celltide.arrays import Floats
from celltide.data.frames import library_of
from celltide.errors import CelltideError, quoted

if TYPE_CHECKING:  # a box that only loads a model never imports the readers
    from celltide.data.readers.options import ReadOptions

Limits = float | dict[str, float]

# What a table's second column may hold, with the other names that it may have.
_OTHER_NAMES = {
    "threshold": ("idlebelow", "coverbelow", "below", "above", "limit", "value"),
    "watts": ("watt", "w", "power", "value"),
}


def _as_limit(given: Any, positive: bool) -> float | None:
    """None unless `given` is a finite number, or the text of one, that is above 0 where it must be."""
    try:
        limit = float(given)
    except (ValueError, TypeError):
        return None
    if not math.isfinite(limit) or (positive and limit <= 0):
        return None
    return limit


def _read_table(table: object, options: "ReadOptions | None", positive: bool, column: str) -> dict[str, float]:
    from celltide.data.readers.side_tables import read_records

    records = read_records(table, {"cell": (), column: _OTHER_NAMES[column]}, None, options)
    cells = records.names("cell")
    thresholds = records.numbers(column).tolist()
    limits: dict[str, float] = {}
    for row, (cell, threshold) in enumerate(zip(cells, thresholds, strict=True)):
        differs_from_earlier_row = limits.setdefault(cell, threshold) != threshold
        if differs_from_earlier_row or (positive and threshold <= 0):
            bound = ", above 0" if positive else ""
            noun = "threshold" if column == "threshold" else f"number of {column}"
            raise records.fail(row, f"cell {cell} needs one {noun}{bound}.")
    return limits


def read_limits(
    given: object, flag: str, options: "ReadOptions | None" = None, positive: bool = False, column: str = "threshold"
) -> Limits:
    """Reads the value of `flag`: a number, or a table as a file, a frame or a dict. With `positive`, 0 is refused."""
    if isinstance(given, Mapping) or library_of(given):
        try:
            return _read_table(given, options, positive, column)
        except CelltideError as error:
            raise CelltideError(f"{flag}: {error}") from None
    limit = _as_limit(given, positive)
    if limit is not None:
        return limit
    # Path.is_file would raise for text that is too long to be a file's name.
    if isinstance(given, str | os.PathLike) and os.path.isfile(given):  # noqa: PTH113
        return _read_table(given, options, positive, column)
    number = "a number above 0" if positive else "a number"
    raise CelltideError(f"{flag} takes {number}, or a table cell,{column}; {quoted(str(given))} is neither.")


def limits_for(limits: Limits, cells: Sequence[str]) -> Floats:
    """Each cell's limit, or NaN for a cell that has none."""
    if isinstance(limits, dict):
        return np.array([limits.get(cell, np.nan) for cell in cells], np.float32)
    return np.full(len(cells), limits, np.float32)
