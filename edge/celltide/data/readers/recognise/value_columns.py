"""Recognises a table's columns of numbers, and whether they are KPIs or cells."""

import re

from celltide.data.readers.parse.kpi_expressions import key
from celltide.data.readers.parse.numbers import is_number, is_plain_number
from celltide.data.readers.recognise import vocabulary as words
from celltide.data.readers.recognise.cell_columns import differ_only_in_numbers, look_like_cells
from celltide.data.readers.recognise.sample import Sample
from celltide.errors import FileError, listed, quoted

_MANY_COLUMNS = 20  # among more, a few cells may have names that sound like KPIs
_LIKE_A_QUANTITY = re.compile(r"\W{0,2}\d+([.,]\d+)?(\s.*|\D{2,})?")  # as <5 and 3 apples are, but no address or 4G
_COUNTER_ID = re.compile(r"\d{8,}")  # a heading of so many digits is a counter's id, and no cell's


def _headings_are_cells(table: Sample, headings: list[str]) -> bool:
    """Judges by the headings alone. It warns where that is a guess, and raises an error where it would be a toss-up."""
    names = [name for name in headings if not words.TOTAL.fullmatch(name)]
    kpi_count = sum(map(words.sounds_like_kpi, names))
    if look_like_cells(names) and not all(map(_COUNTER_ID.fullmatch, names)):
        return True
    if len(names) <= 1:
        return not kpi_count and any(character.isdigit() for character in "".join(names))
    if len(names) > _MANY_COLUMNS and kpi_count < len(names) / 10:
        return True

    subject = f"{table.path}: {listed(headings, 4)}"
    if not kpi_count:
        advice = "If they are one cell's KPIs, pass --layout long."
        table.options.warn_once("layout", f"{subject} are taken as cells. {advice}")
        return True
    if 2 * kpi_count >= len(names) and not differ_only_in_numbers(names):
        if kpi_count < len(names):
            advice = "If they are cells, pass --layout wide."
            table.options.warn_once("layout", f"{subject} are taken as one cell's KPIs. {advice}")
        return False
    problem = f"{listed(headings)} could be cells, or the KPIs of one cell."
    raise table.fail(f"{problem} Pass --layout wide for cells, or --layout long or --kpi for KPIs.")


def _is_wide(table: Sample) -> bool:
    """Whether the columns of numbers are cells. In a table with no keys, they may also be one cell's KPIs."""
    options = table.options
    if table.layout.keys:
        return False
    if options.layout or options.cell_column:
        return options.layout == "wide"
    headings = table.layout.names(table.layout.values)
    if any(key(name) in options.wanted for name in headings):
        return False
    return _headings_are_cells(table, headings)


def _cells_of_wide_table(table: Sample) -> list[int]:
    """The columns of numbers, without totals.

    A column with only a few numbers is kept too, so that reading it names the field that is no number.
    """
    layout = table.layout
    if layout.counter is None and any(len(kpi.terms) > 1 for kpi in table.options.expressions):
        raise table.fail("the table has a column for each cell, so it holds one KPI, and no sum or ratio.")
    cells = [column for column in layout.values if words.squeezed(table.header[column]) not in words.TOTAL_COLUMNS]
    for column in table.free:
        if table.header[column] and any(map(is_number, table.samples[column])) and not table.numeric(column):
            cells.append(column)
    return cells


def _describes_cells(table: Sample, column: int) -> bool:
    """Whether a column has one quantity for each cell all the time, such as a link's `1 Gbps`."""
    if table.is_asked_kpi(column) or not table.samples[column] or any(map(is_plain_number, table.samples[column])):
        return False
    cells = [tuple(row[key_column] for key_column in table.layout.keys) for row in table.body]
    pairs = {(cell, row[column]) for cell, row in zip(cells, table.body, strict=True)}
    return len(pairs) == len(set(cells)) < len(cells) and not words.sounds_like_kpi(table.header[column])


def _may_hold_readings(table: Sample, column: int) -> bool:
    """Whether a user would miss the column, if it were left out."""
    name = table.header[column]
    texts = table.samples[column]
    if not name or words.squeezed(name).startswith("unnamed"):
        return column > 0 and any(map(is_number, texts))  # the first may number the rows
    if table.layout.wide:
        return True
    if words.named(words.ATTRIBUTE, name) or column in table.ids or not texts:
        return False
    return words.sounds_like_kpi(name) or any(map(_LIKE_A_QUANTITY.fullmatch, texts))


def _no_numbers(table: Sample) -> FileError:
    filled = [column for column in table.free if table.samples[column]]
    examples = [f"{quoted(table.header[column])} holds {quoted(table.samples[column][0])}" for column in filled[:3]]
    detail = "; ".join(examples) or f"the columns are {listed(table.header)}"
    return table.fail(f"a KPI column of numbers is missing: {detail}.")


def find_values(table: Sample) -> None:
    """Fills in the layout's `values` and `wide`, and sorts the columns that are left over."""
    layout = table.layout
    if layout.keys and "smsin" in map(words.squeezed, table.header):  # Telecom Italia's data
        layout.summed = bool(table.take(table.called(words.COUNTRY)))
    layout.values = table.number_columns()
    if not layout.values:
        raise _no_numbers(table)
    layout.wide = _is_wide(table)
    if layout.wide:
        layout.values = _cells_of_wide_table(table)
    else:
        layout.values = [column for column in layout.values if not _describes_cells(table, column)] or layout.values

    layout.unseen = [column for column in layout.values if not table.samples[column] and not table.is_asked_kpi(column)]
    layout.passed_over = [column for column in table.free if _may_hold_readings(table, column)]
    if not table.options.cell_column:
        value_columns = set(layout.values)
        left_over = [column for column in table.free if column not in value_columns]
        layout.labels = [column for column in left_over if table.header[column] and table.samples[column]]
