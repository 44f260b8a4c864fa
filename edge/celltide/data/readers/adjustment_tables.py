"""Reads the tables of --exclude and --groups."""

from collections.abc import Mapping

import numpy as np

from celltide.arrays import Ints
from celltide.data.readers.assemble.adjustments import EVERY_CELL, Adjustments, Span
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.parse.kpi_expressions import key
from celltide.data.readers.recognise.header import Layout
from celltide.data.readers.recognise.vocabulary import zone_of
from celltide.data.readers.side_table_columns import columns_by_role
from celltide.data.readers.side_tables import Records, SideTable, read_records
from celltide.data.writing import unescape
from celltide.errors import FileError

_CELL = {"cell": ()}
# A time of day comes before a date, so that a table with both is refused, and not read as whole days.
_SPAN = {
    "start": ("starttime", "starthour", "startdatetime", "startdate", "begin", "begintime", "from", "since"),
    "end": ("endtime", "endhour", "enddatetime", "enddate", "stop", "stoptime", "to", "until"),
}
_GROUP_NAMES = ("site", "region", "area", "cluster", "sector", "enodeb", "gnodeb", "station")
_NEVER = 1 << 62  # an open end lies this many seconds from 1970


def _span_records(table: SideTable, options: ReadOptions) -> Records:
    if isinstance(table, Mapping) and "start" not in columns_by_role(list(map(str, table)), _SPAN, options):
        return read_records(table, {**_CELL, **_SPAN}, None, options)  # as in {"A17": (start, end)}
    return read_records(table, _SPAN, _CELL, options)


def _span_bounds(records: Records, options: ReadOptions) -> Ints:
    """(2, rows): the starts and the ends. They are parsed as one column, so that they have one date order."""
    texts = np.array([text.strip() for role in _SPAN for text in records.fields[role]], object)
    is_given = texts != ""
    bounds = np.repeat([-_NEVER, _NEVER], len(records.lines))
    if is_given.any():
        lines = np.tile(records.lines, 2)[is_given]
        both = Records(records.path, ",", {"time": texts[is_given].tolist()}, lines, None, Layout([], 0))
        zone = zone_of(records.headings["start"]) or options.timezone
        bounds[is_given] = both.times("time", zone, options.date_order)
    return bounds.reshape(2, -1)


def _read_excluded(table: SideTable, options: ReadOptions) -> dict[str, list[Span]]:
    """Reads `[cell,]start,end`. An empty cell means every cell, and an empty start or end leaves that side open."""
    records = _span_records(table, options)
    starts, ends = _span_bounds(records, options).tolist()
    cells = records.fields.get("cell", [EVERY_CELL] * len(starts))
    spans: dict[str, list[Span]] = {}
    for row, (cell, start, end) in enumerate(zip(cells, starts, ends, strict=True)):
        if end <= start:
            problem = "this span does not end after its start. The end is exclusive: a whole day ends on the next."
            raise records.fail(row, problem)
        if start == -_NEVER and end == _NEVER:
            raise records.fail(row, "this span has neither a start nor an end.")
        spans.setdefault(unescape(cell), []).append(Span(start, end))
    return spans


def _lists_cells_by_group(table: SideTable, options: ReadOptions) -> bool:
    """Whether it is a dict such as {"North": ["North1", "North2"]}."""
    if not isinstance(table, Mapping) or columns_by_role(list(map(str, table)), _CELL, options):
        return False
    return all(isinstance(cells, list | tuple | set) for cells in table.values())


def _read_groups(table: SideTable, options: ReadOptions) -> dict[str, list[str]]:
    """Reads `cell,group`. A cell may stand in several groups, and one whose group is empty stands in none."""
    if _lists_cells_by_group(table, options):
        pairs = [(cell, group) for group, cells in table.items() for cell in cells]
        table = {"cell": [cell for cell, _ in pairs], "group": [group for _, group in pairs]}
    records = read_records(table, {**_CELL, "group": _GROUP_NAMES}, None, options)
    if records.headings["cell"] == records.headings["group"]:
        raise FileError(records.path, "expected the columns cell,group, but one column would have to be both.")
    groups: dict[str, list[str]] = {}
    spellings: dict[str, str] = {}  # North and NORTH are one group, under the spelling that comes first
    for cell, group in zip(records.names("cell"), map(unescape, records.fields["group"]), strict=True):
        if group:
            name = spellings.setdefault(key(group), group)
            groups.setdefault(name, []).append(cell)
    if not groups:
        raise FileError(records.path, "it lists no group.")
    return groups


def read_adjustments(options: ReadOptions) -> Adjustments:
    """Reads the tables that `options.exclude` and `options.groups` name, if they do."""
    excluded = {} if options.exclude is None else _read_excluded(options.exclude, options)
    groups = None if options.groups is None else _read_groups(options.groups, options)
    return Adjustments(excluded, groups)
