"""Recognises the columns that name a table's cells, and headings that are cells themselves."""

import itertools
import re

from celltide.data.readers.parse.kpi_expressions import key
from celltide.data.readers.parse.numbers import is_gap, is_number
from celltide.data.readers.recognise import vocabulary as words
from celltide.data.readers.recognise.sample import Sample

_PLACE_PATTERNS = (*words.CELL, words.SITE, words.PART)
_NAME_OF_A_CELL = re.compile(r"(cell|site|sector)([\W_]*\w*\d|[\W_][a-z]$)", re.IGNORECASE)  # Cell 12, site_b
_LABELLED_SERIES = re.compile(r"[^{]*\{[^=:]+[=:].*\}")
_METRIC_LABEL = re.compile(r'__name__="[^"]*"')
_WHOLE_NUMBER = re.compile(r"\s*\d+(\.0)?\s*")
_ROWS_CHECKED_FOR_ORDER = 20
_ROWS_CHECKED_FOR_GAPS = 50


def differ_only_in_numbers(names: list[str]) -> bool:
    """Whether names are as alike as North1 and North2. In codes such as UL001A, the capitals may differ too."""
    if all(re.search(r"\d{3}", name) for name in names):
        names = [re.sub(r"[A-Z]", "A", name) for name in names]
    return len({re.sub(r"\d+", "0", name) for name in names}) == 1


def _several_and_no_kpi(names: list[str]) -> bool:
    return len(names) > 1 and not any(map(words.sounds_like_kpi, names))


def _are_series_of_one_metric(names: list[str]) -> bool:
    """Whether headings differ only in their labels, as Grafana's `volume{cell="A"}` and `volume{cell="B"}` do."""
    if len(names) < 2 or not all(map(_LABELLED_SERIES.fullmatch, names)):
        return False
    metrics = {(name.partition("{")[0], *_METRIC_LABEL.findall(name)) for name in names}
    return len(metrics) == 1


def look_like_cells(names: list[str]) -> bool:
    """Whether headings say that they are cells, or are numbered or labelled as cells are."""
    if names and all(map(_NAME_OF_A_CELL.search, names)):
        return True
    if _are_series_of_one_metric(names):
        return True
    return differ_only_in_numbers(names) and _several_and_no_kpi(names)


def may_be_cells(names: list[str]) -> bool:
    """A weaker test than `look_like_cells`: several headings of which none sounds like a KPI are likelier places."""
    return look_like_cells(names) or _several_and_no_kpi(names)


def _stamps_of_rows(table: Sample) -> list[tuple[str, ...]]:
    time_columns = [*table.layout.time, *table.layout.parts.values()]
    return [tuple(row[column] for column in time_columns) for row in table.body]


def _has_one_row_for_each_time(table: Sample) -> bool:
    """Whether no time repeats. In a longer table, the first times must be in order too."""
    stamps = _stamps_of_rows(table)
    if len(stamps) < 2 or len(set(stamps)) < len(stamps):
        return False
    first_stamps = stamps[:_ROWS_CHECKED_FOR_ORDER]
    return len(stamps) < _ROWS_CHECKED_FOR_ORDER or first_stamps == sorted(first_stamps)


def _changes_in_every_row(table: Sample, column: int) -> bool:
    return all(row[column] != next_row[column] for row, next_row in itertools.pairwise(table.body))


def _holds_measurements(table: Sample, column: int, pattern: re.Pattern[str]) -> bool:
    """Whether a column whose heading fits `pattern` is one cell of a wide table, and no column of names."""
    texts = table.samples[column]
    if not texts or not all(map(is_number, texts)):
        return False
    if re.fullmatch(r"cell[ _-]a", key(table.header[column])):  # squeezed, `Cell A` is the Italian for a cell
        return True
    if pattern in words.SURELY_CELL or not _has_one_row_for_each_time(table):
        return False
    return _changes_in_every_row(table, column)


def _columns_of_names(table: Sample, pattern: re.Pattern[str]) -> list[int]:
    """The free columns whose headings fit `pattern`, and that do hold names."""
    return [column for column in table.called(pattern) if not _holds_measurements(table, column, pattern)]


def names_a_place(table: Sample, column: int) -> bool:
    """Whether a free column names a cell, a site or a part of a site."""
    return any(
        table.is_called(column, pattern) and not _holds_measurements(table, column, pattern)
        for pattern in _PLACE_PATTERNS
    )


def _could_name_cells(table: Sample, column: int) -> bool:
    """Whether every row has text in the column, under a heading that is no KPI's or attribute's."""
    name = table.header[column]
    if not name or table.numeric(column) or words.sounds_like_kpi(name) or words.named(words.ATTRIBUTE, name):
        return False
    return not any(is_gap(row[column]) for row in table.body[:_ROWS_CHECKED_FOR_GAPS])


def _guess_cell_column(table: Sample) -> int | None:
    """The column of text that every row has and that varies most, if it may name the cells."""
    candidates = [column for column in table.free if _could_name_cells(table, column)]
    if not candidates:
        return None
    most_varied = max(candidates, key=lambda column: len(table.samples[column]))
    if len(table.samples[most_varied]) != 1:
        return most_varied
    # A constant text may name the table's only cell, or be a label, such as the unit of a wide table.
    if len(candidates) > 1:
        return None
    may_be_wide = not table.options.layout and may_be_cells(table.layout.names(table.number_columns()))
    return None if may_be_wide else most_varied


def _holds_ids(table: Sample, column: int) -> bool:
    is_called_id = words.is_id(table.header[column])
    if not is_called_id and not table.is_called(column, words.DEVICE):
        return False
    texts = table.samples[column]
    if table.is_asked_kpi(column) or not texts:
        return False
    if not table.numeric(column):
        return True
    may_be_a_count = not is_called_id and len(texts) > 1 and _has_one_row_for_each_time(table)
    return not may_be_a_count and all(map(_WHOLE_NUMBER.fullmatch, texts))


def id_columns(table: Sample) -> list[int]:
    """The free columns that hold ids of something, such as `item_id` or `AP`. An id may be a whole number."""
    return [column for column in table.free if _holds_ids(table, column)]


def _numbers_the_rows(table: Sample, column: int) -> bool:
    """Whether no id comes again, although the rows are of several times."""
    ids = {row[column] for row in table.body}
    return len(ids) == len(table.body) and len(set(_stamps_of_rows(table))) > 1


def _numbers_the_times(table: Sample, column: int) -> bool:
    """Whether each time has an id of its own, which all its rows share."""
    stamps = _stamps_of_rows(table)
    ids = [row[column] for row in table.body]
    return 1 < len(set(stamps)) == len(set(ids)) == len(set(zip(stamps, ids, strict=True)))


def _take_guessed_key(table: Sample) -> None:
    """With no column of a known name, the cell is the id or else the text that varies most."""
    layout = table.layout
    ids = id_columns(table)
    table.ids = {column for column in ids if table.numeric(column)}
    text_column = _guess_cell_column(table)
    candidates = [column for column in ids if not _numbers_the_rows(table, column)]
    candidates = [column for column in candidates if not _numbers_the_times(table, column)]
    if look_like_cells(layout.names(table.number_columns())):  # a wide table's constant id is a label
        candidates = [column for column in candidates if len(table.samples[column]) > 1]
    # Of ids that vary alike, the last is taken, since a building's stands before an access point's.
    id_column = max(reversed(candidates), key=lambda column: len(table.samples[column]), default=None)

    variety_of_ids = 0 if id_column is None else max(len(table.samples[id_column]), 2)
    if text_column is not None and len(table.samples[text_column]) >= variety_of_ids:
        layout.keys = table.take([text_column])
        layout.keys_guessed = text_column not in candidates
    elif id_column is not None:
        layout.keys = table.take([id_column])


def find_cell(table: Sample) -> None:
    """Fills in the layout's `keys`, `main_key` and `keys_guessed`. A table with no column of names gets no keys."""
    layout = table.layout
    options = table.options
    if options.layout == "wide" or options.cell_column == ("none",):
        return
    if options.cell_column:
        layout.keys = table.take(table.given(options.cell_column, "--cell-column"))
        for pattern in _PLACE_PATTERNS:
            table.take(table.called(pattern))  # so that a numeric id is not read as a KPI
        return

    cell_columns: list[int] = []
    for pattern in words.CELL:
        cell_columns += table.take(_columns_of_names(table, pattern))
    if len(cell_columns) > 1 and words.squeezed(table.header[cell_columns[-1]]) == "id":
        cell_columns.pop()  # a row's number
    site_columns = table.take(_columns_of_names(table, words.SITE) + _columns_of_names(table, words.PART))
    layout.keys = sorted(cell_columns + site_columns)
    layout.main_key = cell_columns[0] if cell_columns else None
    if not layout.keys:
        _take_guessed_key(table)
