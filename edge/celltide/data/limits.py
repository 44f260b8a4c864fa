"""A limit for the cells: one number, or a table `cell,threshold`."""

import contextlib
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from celltide.arrays import Floats
from celltide.data.frames import library_of
from celltide.errors import CelltideError, quoted

if TYPE_CHECKING:  # a box that only loads a model never imports the readers
    from celltide.data.readers.options import ReadOptions

Limits = float | dict[str, float]


def read_limits(given: object, flag: str, options: "ReadOptions | None" = None, positive: bool = False) -> Limits:
    from celltide.data.readers.side_tables import read_records

    def checked(value: Any) -> float:
        if not math.isfinite(value := float(value)) or (positive and value <= 0):
            raise ValueError
        return value

    if library_of(given) and hasattr(given, "columns"):
        raise CelltideError(f"{flag} takes no frame. Give a dict from cell to threshold, or a file.")
    with contextlib.suppress(ValueError, TypeError):
        return {str(cell): checked(own) for cell, own in given.items()} if hasattr(given, "items") else checked(given)
    if not isinstance(given, str | os.PathLike) or not os.path.isfile(given):  # noqa: PTH113 (it takes any text)
        raise CelltideError(
            f"{flag} takes a number{' above 0' * positive}, or a table cell,threshold; {quoted(str(given))} is neither."
        )
    records = read_records(
        Path(given), {"cell": (), "threshold": ("idlebelow", "below", "above", "limit", "value")}, None, options
    )
    limits: dict[str, float] = {}
    for row, (cell, value) in enumerate(zip(records.names("cell"), records.numbers("threshold").tolist(), strict=True)):
        if (positive and value <= 0) or limits.setdefault(cell, value) != value:
            raise records.fail(row, f"cell {cell} needs one threshold{', above 0' * positive}.")
    return limits


def limits_for(limits: Limits, cells: Sequence[str]) -> Floats:
    """NaN for a cell that has none."""
    if isinstance(limits, dict):
        return np.array([limits.get(cell, np.nan) for cell in cells], np.float32)
    return np.full(len(cells), limits, np.float32)
