"""Recognises a column that names each row's KPI, as in `time,cell,counter,value`. Databases export counters so."""

from celltide.data.readers.parse.kpi_expressions import key
from celltide.data.readers.recognise import vocabulary as words
from celltide.data.readers.recognise.cell_columns import id_columns, may_be_cells, names_a_place
from celltide.data.readers.recognise.sample import Sample


def _is_given_as_cell(table: Sample, column: int) -> bool:
    """Whether --cell-column names the column, alone or in a list."""
    heading = key(table.header[column])
    return any(heading in map(key, [name, *name.split(",")]) for name in table.options.cell_column)


def _columns_named_as_counter(table: Sample) -> list[int]:
    """The columns with a heading such as `counter` or `KPI`. Those of names come before those of numeric ids."""
    columns = [
        column
        for column in table.called(words.COUNTER)
        if not _is_given_as_cell(table, column) and not table.is_asked_kpi(column)
    ]
    if "_field" in table.header:  # a table from InfluxDB, whose `_measurement` names a set of KPIs or a cell
        columns = [column for column in columns if table.header[column] != "_measurement"]
    return sorted(columns, key=table.numeric)


def _column_named_as_value(table: Sample, number_columns: list[int]) -> int | None:
    """The only column with a heading such as `value`. An empty one counts only if there are no other numbers."""
    columns = [column for column in number_columns if table.is_called(column, words.VALUE)]
    if len(number_columns) > 1:
        columns = [column for column in columns if table.samples[column]]
    return columns[0] if len(columns) == 1 else None


def _holds_names_of_kpis(table: Sample, column: int) -> bool:
    """Whether most of a column's texts sound like KPIs, whatever its heading."""
    if table.numeric(column) or names_a_place(table, column) or _is_given_as_cell(table, column):
        return False
    texts = table.samples[column]
    return 2 * sum(map(words.sounds_like_kpi, texts)) > len(texts)


def _numbers_are_of_one_kpi(table: Sample, number_columns: list[int]) -> bool:
    """Whether a row's numbers cannot be different KPIs: they are cells, or their times stood in the header."""
    names = table.layout.names(number_columns)
    if names == [table.layout.melted]:
        return True
    if table.options.layout:
        return table.options.layout == "wide"
    return may_be_cells(names)


def find_counter(table: Sample) -> None:
    """Fills in the layout's `counter`, if the table has such a column."""
    named = _columns_named_as_counter(table)
    named_with_text = [column for column in named if not table.numeric(column)]
    not_readings = {*named, *id_columns(table)}
    numbers = [column for column in table.number_columns() if column not in not_readings]
    numbers = [column for column in numbers if not names_a_place(table, column)]
    value_column = _column_named_as_value(table, numbers)

    if value_column is not None and (len(numbers) == 1 or named_with_text):
        # Beside a column of values, other numbers and a counter's id only describe the row.
        table.take([column for column in numbers if column != value_column])
        table.take(named[1:])
        table.ids = {column for column in id_columns(table) if table.numeric(column)}
        candidates = named or [column for column in table.free if _holds_names_of_kpis(table, column)]
    elif _numbers_are_of_one_kpi(table, numbers):
        candidates = named_with_text
    else:
        candidates = []
    if candidates:
        table.layout.counter = candidates[0]
        table.take([candidates[0]])
