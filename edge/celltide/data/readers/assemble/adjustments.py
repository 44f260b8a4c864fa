"""What --exclude and --groups do to the readings, once they lie on their grid."""

import fnmatch
import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from celltide.arrays import Floats
from celltide.data.readers.assemble.grid import Grid
from celltide.data.readers.options import ReadOptions, endings_of
from celltide.errors import CelltideError, listed, quoted

EVERY_CELL = ""  # stands in place of a name for the spans that name no cell


class Span(NamedTuple):
    start: int  # UTC seconds
    end: int  # exclusive


def _composed(name: str) -> str:
    """One spelling for each accented letter. macOS writes the letter and its accent as two characters."""
    return unicodedata.normalize("NFC", name)


def _sorted_parts(name: str) -> tuple[str, ...]:
    return tuple(sorted(_composed(name).split("/")))


class _CellFinder:
    """Finds the cells that a table's entry names: the cell of that very name, else those that --cells would keep."""

    def __init__(self, cells: Collection[str]) -> None:
        self._cells = set(cells)
        self._by_ending: dict[str, list[str]] = {}
        self._by_parts: dict[tuple[str, ...], list[str]] = {}
        for cell in cells:
            if "/" in cell:
                self._by_parts.setdefault(_sorted_parts(cell), []).append(cell)
            for ending in endings_of(cell):
                self._by_ending.setdefault(_composed(ending), []).append(cell)

    def find(self, name: str) -> list[str]:
        if name in self._cells:
            return [name]
        name = _composed(name)
        if not re.search(r"[*?\[]", name):
            return self._by_ending.get(name) or self._joined_in_other_order(name)
        endings = fnmatch.filter(self._by_ending, name)
        return sorted({cell for ending in endings for cell in self._by_ending[ending]})

    def _joined_in_other_order(self, name: str) -> list[str]:
        """A table `cell,site` calls A/North what data `site,cell` calls North/A. Numbers such as 1/2 never swap."""
        cells = self._by_parts.get(_sorted_parts(name), [])
        numbers = [part for part in name.split("/") if part.isdigit()]
        return cells if len(cells) == 1 and len(numbers) < 2 else []


def _warn_of_unknown(flag: str, names: list[str], options: ReadOptions) -> None:
    if names and not options.cells:  # --cells leaves cells out on purpose
        message = f"{flag} names cells that the data lacks, which are passed over: {listed(names)}."
        options.warn_once(message, message)


def _groups_among(groups: dict[str, list[str]], cells: Collection[str], options: ReadOptions) -> dict[str, list[str]]:
    finder = _CellFinder(cells)
    members: dict[str, list[str]] = {}
    unknown: dict[str, None] = {}
    for group, names in sorted(groups.items()):
        group_cells: set[str] = set()
        for name in names:
            # If the group is a site, the data may have joined it to a short name, as in North/A.
            named_cells = finder.find(name) or finder.find(f"{group}/{name}") or finder.find(f"{name}/{group}")
            group_cells.update(named_cells)
            if not named_cells:
                unknown[name] = None
        if group_cells:
            members[group] = sorted(group_cells)
    if not members:
        raise CelltideError(f"--groups names none of the data's cells, which are {listed(sorted(cells))}.")
    _warn_of_unknown("--groups", list(unknown), options)
    in_no_group = sorted(set(cells).difference(*members.values()))
    if in_no_group:
        notice = f"left out the cells that are in no group: {listed(in_no_group)}."
        options.inform_once(notice, notice)
    return {group: group_cells for group, group_cells in members.items() if options.is_in_share(group)}


def _spans_among(spans: dict[str, list[Span]], cells: Collection[str], options: ReadOptions) -> dict[str, list[Span]]:
    finder = _CellFinder(cells)
    by_cell: dict[str, list[Span]] = {}
    unknown = []
    for name, named_spans in spans.items():
        named_cells = [EVERY_CELL] if name == EVERY_CELL else finder.find(name)
        for cell in named_cells:
            by_cell.setdefault(cell, []).extend(named_spans)
        if not named_cells:
            unknown.append(name)
    if options.share[1] == 1:  # one of several workers has only some of the cells
        _warn_of_unknown("--exclude", unknown, options)
    return by_cell


def _steps_overlapping(span: Span, grid: Grid) -> slice:
    first = (span.start - grid.first) // grid.period
    past_last = (span.end - grid.first + grid.period - 1) // grid.period
    return slice(max(first, 0), max(past_last, 0))


@dataclass(frozen=True)
class Adjustments:
    """The tables of --exclude and --groups. Their names may be patterns, until `among` has replaced those."""

    excluded: dict[str, list[Span]] = field(default_factory=dict)  # by the name of a cell or a group
    groups: dict[str, list[str]] | None = None  # each group's cells; None keeps the cells apart

    def among(self, cells: Collection[str], options: ReadOptions) -> "Adjustments":
        """The same with the exact names of these cells. What fits no cell is reported, and left out."""
        groups = None if self.groups is None else _groups_among(self.groups, cells, options)
        if not self.excluded:
            return Adjustments({}, groups)
        return Adjustments(_spans_among(self.excluded, [*cells, *(groups or ())], options), groups)

    def exclude(self, values: Floats, names: Sequence[str], grid: Grid) -> None:
        """Makes a gap of each step of (names, time) that overlaps an excluded span."""
        if not self.excluded:
            return
        for span in self.excluded.get(EVERY_CELL, ()):
            values[:, _steps_overlapping(span, grid)] = np.nan
        for row, name in enumerate(names):
            for span in self.excluded.get(name, ()):
                values[row, _steps_overlapping(span, grid)] = np.nan


class GroupSums:
    """Adds up one column of each group's cells, which may come in several pieces.

    A step that any of its cells lacks is a gap for the group, as a partial sum would look like a drop.
    """

    def __init__(self, groups: dict[str, list[str]], steps: int) -> None:
        self._groups = groups
        self._sums = np.zeros((len(groups), steps))
        self._counts = np.zeros((len(groups), steps), np.int32)  # of the cells that were measured
        self._sizes = np.array([len(cells) for cells in groups.values()])[:, None]
        self._measured_steps: dict[str, int] = {}  # by cell

    def add(self, cells: Sequence[str], values: Floats) -> None:
        row_of = {cell: row for row, cell in enumerate(cells)}
        is_measured = ~np.isnan(values)
        self._measured_steps.update(zip(cells, is_measured.sum(axis=1).tolist(), strict=True))
        for position, members in enumerate(self._groups.values()):
            rows = [row_of[cell] for cell in members if cell in row_of]
            self._sums[position] += np.nansum(values[rows], axis=0, dtype=np.float64)
            self._counts[position] += is_measured[rows].sum(axis=0)

    def result(self, aggregate: str) -> Floats:
        """(groups, time): the sum or the mean."""
        combined = self._sums / self._sizes if aggregate == "mean" else self._sums
        return np.where(self._counts == self._sizes, combined, np.nan).astype(np.float32)

    def partial_steps_warning(self) -> str | None:
        """Names the group that lost most steps because only some of its cells were measured, if any did."""
        lost_steps = ((self._counts > 0) & (self._counts < self._sizes)).sum(axis=1)
        if not lost_steps.any():
            return None
        group = list(self._groups)[int(lost_steps.argmax())]
        sparsest = min(self._groups[group], key=lambda cell: self._measured_steps.get(cell, 0))
        return (
            f"a group has a gap wherever one of its cells has. That costs {quoted(group)} {lost_steps.max():,} steps, "
            f"and its cell {quoted(sparsest)} has the fewest readings. If that cell is new or gone, take it out."
        )
