"""Which cell takes over a sleeper's load, and how much it may carry."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from celltide import _native
from celltide.arrays import Floats, Ints
from celltide.data.limits import Limits, limits_for, read_limits
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.side_tables import read_records
from celltide.errors import CelltideError, listed, log, quoted

_REQUIRED_COLUMNS = {"cell": (), "cover": ("coveragecell", "covercell")}
_OPTIONAL_COLUMNS = {"factor": ()}


class Cover(NamedTuple):
    cell: str
    factor: float  # a sleeper's load lands on it times this


class CoverRows(NamedTuple):
    """For each of a Panel's cells, as the core's ct_sleep_rule takes them."""

    cover: Ints  # its cover's row; its own if it is a cover; negative for none
    factor: Floats
    below: Floats  # its limit as a cover


@dataclass(frozen=True)
class Covers:
    """The tables of --cover and --cover-below. They may name cells that a Panel lacks."""

    by_cell: dict[str, Cover]
    below: Limits

    def rows(self, cells: Sequence[str]) -> CoverRows:
        row_of = {cell: row for row, cell in enumerate(cells)}
        cover_rows = np.full(len(cells), _native.CT_NO_COVER, np.int32)
        factors = np.ones(len(cells), np.float32)
        for cell, cover in self.by_cell.items():
            if cell in row_of:
                cover_rows[row_of[cell]] = row_of.get(cover.cell, _native.CT_COVER_ABSENT)
                factors[row_of[cell]] = cover.factor
        for cover in self.by_cell.values():
            if cover.cell in row_of:  # a cover never sleeps, so its own cover is not needed
                cover_rows[row_of[cover.cell]] = row_of[cover.cell]
        return CoverRows(cover_rows, factors, limits_for(self.below, cells))

    def warn_of_mismatch(self, cells: Sequence[str]) -> None:
        """Warns if the table names none of the cells, or gives one of them a cover that is not among them."""
        names = set(cells)
        covers = [cover.cell for cell, cover in self.by_cell.items() if cell in names]
        absent = sorted(set(covers) - names)
        if not covers:
            log.warning("warning: --cover gives none of the data's cells a cover, so none may sleep.")
        if absent:
            log.warning("warning: the data lacks the covers %s, so their cells stay awake.", listed(absent))


def _read_table(table: Any, options: ReadOptions | None) -> dict[str, Cover]:
    records = read_records(table, _REQUIRED_COLUMNS, _OPTIONAL_COLUMNS, options)
    cells = records.names("cell")
    factors = np.ones(len(cells))
    if "factor" in records.fields:
        factors = np.nan_to_num(records.numbers("factor", gaps=True, small=True), nan=1)
        for row, text in enumerate(records.fields["factor"]):
            if text.lstrip().startswith("#"):  # among readings that is a gap, but here it would pass for 1
                raise records.fail(row, f"the factor is a spreadsheet's error, {quoted(text)}. Mend its formula.")
    by_cell: dict[str, Cover] = {}
    for row, (cell, cover) in enumerate(zip(cells, map(Cover, records.names("cover"), factors.tolist()), strict=True)):
        if cover.cell == cell:
            raise records.fail(row, f"cell {quoted(cell)} cannot be its own cover. Remove this row.")
        if cover.factor <= 0:
            raise records.fail(row, f"the factor of cell {quoted(cell)} must be above 0, or empty for 1.")
        if by_cell.setdefault(cell, cover) != cover:
            raise records.fail(row, f"cell {quoted(cell)} has a second cover or factor. Give each cell one.")
    return by_cell


def read_covers(table: Any, below: object, options: ReadOptions | None = None) -> Covers | None:
    """Reads --cover and --cover-below, which go together. None if both were left out."""
    if table is None and below is None:
        return None
    if table is None:
        raise CelltideError("--cover-below is the limit of covers. Name them with --cover, a table cell,cover.")
    if below is None:
        raise CelltideError("say how much load a cover may carry with --cover-below, a number or a table.")
    covers = Covers(_read_table(table, options), read_limits(below, "--cover-below", options, positive=True))
    sleeper_counts = Counter(cover.cell for cover in covers.by_cell.values())
    crowded = [cover for cover, count in sleeper_counts.items() if count > _native.CT_MAX_SLEEPERS]
    if crowded:
        problem = f"--cover puts over {_native.CT_MAX_SLEEPERS} cells on {listed(crowded)}"
        raise CelltideError(f"{problem}, which is the most for one cover. Share them out.")
    if isinstance(covers.below, dict):
        without_limit = [cover for cover in sleeper_counts if cover not in covers.below]
        if without_limit:
            raise CelltideError(f"--cover-below has no limit for the covers {listed(without_limit)}. Add them.")
    return covers
