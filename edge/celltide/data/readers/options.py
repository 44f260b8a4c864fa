"""The options that say how files are to be read."""

import dataclasses
import fnmatch
import re
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from celltide.arrays import Floats
from celltide.data.kinds import KINDS
from celltide.data.readers.file_contents import DOWNTIME
from celltide.data.readers.parse.kpi_expressions import Expression, Threshold, key
from celltide.data.times import find_zone, seconds_in, zone_name
from celltide.errors import CelltideError, log, quoted, refuse_unknown

CHOICES = {
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": (".", ","),
    "layout": ("long", "wide"),
    "stamps": ("start", "end"),
    "aggregate": ("sum", "mean", "max"),
    "kind": KINDS,
    "on_conflict": ("error", "newest"),
}
_REPEATABLE = {"kpi", "cells", "time_column", "cell_column", "gap_when", "sheet"}


def _as_names(given: object) -> tuple[str, ...]:
    if isinstance(given, Iterable) and not isinstance(given, str):
        return tuple(map(str, given))
    return (str(given),)


@dataclass(frozen=True)
class ReadOptions:
    """The reading flags of docs/data.md, and what a command adds to them."""

    kpi: tuple[str, ...] = ()
    cells: tuple[str, ...] = ()
    time_column: tuple[str, ...] = ()
    cell_column: tuple[str, ...] = ()
    gap_when: tuple[str, ...] = ()
    sheet: tuple[str, ...] = ()
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    layout: str | None = None
    stamps: str | None = None
    timezone: str | None = None
    step: int | None = None
    kind: str | None = None
    aggregate: str | None = None
    on_conflict: str = "error"
    skip_bad: bool = False
    # Each of these is a path, a frame or a dict. They act on the grid, so they do not change how a file is read.
    exclude: Any = field(default=None, compare=False, repr=False)
    groups: Any = field(default=None, compare=False, repr=False)

    # The fields from here on are no flags.
    one_kpi: bool = False  # the command takes a single KPI, so several are refused early
    likely_step: int | None = None  # the step of data with too few stamps to show one
    optional_gaps: bool = False  # `gap_when` came from a bundle, and data may have had it applied already
    share: tuple[int, int] = (0, 1)  # (worker, workers): keep only this worker's cells
    up_to_origin: bool = False  # the data ends with its last measurement, but for a stray stamp beyond the others
    _said: set[str] = field(default_factory=set, compare=False, repr=False)  # what was warned of or announced

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            value = getattr(self, name)
            if value is not None and value not in choices:
                raise CelltideError(f"{name} must be one of {', '.join(choices)}, not {quoted(str(value))}.")
        if self.timezone is not None:
            find_zone(str(self.timezone))  # it refuses an unknown zone

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> "ReadOptions":
        """From a caller's keywords. One name may stand for a list of them, and a step may be text or a timedelta."""
        given = {name: value for name, value in keywords.items() if value is not None}
        refuse_unknown(given.keys() - set(_FIELD_NAMES), FLAGS)
        for name in given.keys() & _REPEATABLE:
            given[name] = _as_names(given[name])
        if "step" in given:
            given["step"] = seconds_in(given["step"])
        given["timezone"] = zone_name(given.get("timezone"))
        return cls(**given)

    @cached_property
    def expressions(self) -> list[Expression]:
        """The KPIs of `kpi`, each once."""
        return [Expression.parse(text) for text in dict.fromkeys(self.kpi)]

    @cached_property
    def thresholds(self) -> list[Threshold]:
        """The tests of `gap_when`."""
        return [Threshold.parse(text) for text in self.gap_when]

    @cached_property
    def wanted(self) -> frozenset[str]:
        """The keys of the columns that `kpi` may name."""
        return frozenset(key(name) for expression in self.expressions for name in expression.names)

    @cached_property
    def makers_of_gaps(self) -> frozenset[str]:
        """The keys of the columns that mark gaps in the others."""
        return frozenset({*DOWNTIME, *(key(threshold.name) for threshold in self.thresholds)})

    def warn_once(self, about: str, message: str) -> None:
        """Warns, unless it has warned `about` this before. A folder's files are alike, and would repeat a warning."""
        if about not in self._said:
            self._said.add(about)
            log.warning("warning: %s", message)

    def inform_once(self, about: str, message: str) -> None:
        """As `warn_once`, for a notice of how the data was understood."""
        if about not in self._said:
            self._said.add(about)
            log.info("%s", message)

    def wants(self, column: str) -> bool:
        """Whether the column or counter of this name is to be read."""
        if not self.kpi or key(column) in self.wanted:
            return True
        return any(key(column) == key(threshold.name) for threshold in self.thresholds)

    def keeps(self, cell: str) -> bool:
        """Whether the cell is in this worker's share, and fits `cells`."""
        if self.groups is None and not self.is_in_share(cell):  # with groups, the workers share those out
            return False
        return not self.cells or matches(cell, self.cells)

    def is_in_share(self, name: str) -> bool:
        """Whether the cell or the group of this name falls to this worker."""
        worker, workers = self.share
        return workers == 1 or zlib.crc32(name.encode()) % workers == worker


_FIELD_NAMES = tuple(option.name for option in dataclasses.fields(ReadOptions))
FLAGS = _FIELD_NAMES[: _FIELD_NAMES.index("one_kpi")]  # the fields that a user may set


def endings_of(cell: str) -> list[str]:
    """A cell's whole name, and each of its ends after a comma or an equals sign."""
    return [cell, *(cell[mark.end() :] for mark in re.finditer("[,=]", cell))]


def matches(cell: str, patterns: tuple[str, ...]) -> bool:
    """Whether a shell pattern fits the whole name, or its end after a comma or an equals sign."""
    if cell in patterns:  # a name may hold characters that are special in a pattern
        return True
    endings = endings_of(cell)
    return any(fnmatch.fnmatchcase(ending, pattern) for pattern in patterns for ending in endings)


def stored_type(options: ReadOptions) -> "type[np.floating[Any]]":
    """The type in which readings are held. A running total needs float64 until its differences are taken."""
    return np.float64 if options.kind == "cumulative" else np.float32


def as_stored(values: Floats, options: ReadOptions) -> Floats:
    """The values in their `stored_type`. One that is too large for it becomes infinite."""
    with np.errstate(over="ignore"):
        return values.astype(stored_type(options), copy=False)
