"""Writes rows to standard output as CSV, or to a file in the format that its ending names."""

import csv
import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from celltide.data.columns import Coded, Column, Columns, along, flattened, in_parts
from celltide.data.panel import Panel
from celltide.data.writing import text_tables
from celltide.data.writing.endings import binary_output, ending_of, text_output
from celltide.data.writing.names import escape, unescape

_FIELDS_AT_ONCE = 1 << 18
_TEXT_WRITERS = {
    ".tsv": text_tables.write_tab_separated,
    ".tab": text_tables.write_tab_separated,
    ".json": text_tables.write_json_array,
    ".jsonl": text_tables.write_json_lines,
    ".ndjson": text_tables.write_json_lines,
    ".lp": text_tables.write_line_protocol,
}
_ARROW_FORMATS = (".parquet", ".feather", ".arrow")
_WORKBOOK_FORMATS = (".xlsx", ".ods")
_NAME_COLUMNS = ("cell", "source", "target", "subscriber")  # text, even where every name is a number


def _small_parts(parts: Iterable[Columns]) -> Iterator[Columns]:
    for part in parts:
        yield from in_parts(part, max(_FIELDS_AT_ONCE // len(part), 1))


def write_columns(path: Path | None, parts: Iterable[Columns]) -> None:
    """Writes a table with the columns of the first part, which may have no row.

    Nothing is printed if making that part fails. A file of an unknown ending gets CSV.
    """
    remaining = iter(parts)
    first = next(remaining)
    small_parts = _small_parts(itertools.chain([first], remaining))
    table_format = ending_of(path).format
    if path and table_format in _ARROW_FORMATS:
        from celltide.data.writing.arrow_tables import write_arrow

        with binary_output(path) as binary:
            write_arrow(binary, first, small_parts, parquet=table_format == ".parquet")
    elif path and table_format in _WORKBOOK_FORMATS:
        from celltide.data.writing.spreadsheets import write_ods, write_xlsx

        write_workbook = write_xlsx if table_format == ".xlsx" else write_ods
        with binary_output(path) as binary:
            write_workbook(binary, first, small_parts)
    else:
        write_text_table = _TEXT_WRITERS.get(table_format, text_tables.write_comma_separated)
        with text_output(path) as stream:
            write_text_table(stream, list(first), small_parts)


def _typed_column(name: str, fields: Sequence[object]) -> Column:
    """Gives a column of CSV fields the type that its name calls for."""
    if name in _NAME_COLUMNS:
        return Coded.of([unescape(str(field)) for field in fields])
    if name == "time":
        return np.array([str(field).removesuffix("Z") for field in fields], "datetime64[s]")
    return np.array([np.nan if field in ("", None) else field for field in fields], np.float64)


def _typed_parts(header: Sequence[str], rows: Iterator[Sequence[object]]) -> Iterator[Columns]:
    rows_at_once = max(_FIELDS_AT_ONCE // len(header), 1)
    while True:
        some = list(itertools.islice(rows, rows_at_once))
        yield {name: _typed_column(name, [row[position] for row in some]) for position, name in enumerate(header)}
        if len(some) < rows_at_once:
            return


def write_csv(path: Path | None, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Writes rows of CSV fields, whose names are escaped already, in the format that the ending names.

    Nothing is printed if making the first row fails.
    """
    remaining = iter(rows)
    if ending_of(path).format in (*_TEXT_WRITERS, *_ARROW_FORMATS, *_WORKBOOK_FORMATS):
        write_columns(path, _typed_parts(header, remaining))
        return
    first_rows = list(itertools.islice(remaining, 1))
    with text_output(path) as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(map(escape, header))
        writer.writerows(first_rows)
        writer.writerows(remaining)


def _tidy_columns(panel: Panel, steps: slice) -> Columns:
    values = panel.values[:, steps].transpose(2, 1, 0)  # (KPI, time, cell)
    columns = flattened(values.shape[1:], time=panel.times[steps, None], cell=along(panel.cells, 1, 2))
    for kpi, kpi_values in zip(panel.kpis, values, strict=True):
        # A space keeps a KPI that is called `time` or `cell` from replacing that column.
        name = f"{kpi} " if kpi in ("time", "cell") else kpi
        columns[name] = kpi_values.ravel()
    return columns


def write_tidy(path: Path | None, panel: Panel) -> None:
    """Writes a Panel as `time,cell,<kpi>...`, with a row for each step and cell."""
    fields_in_a_step = max(len(panel.cells) * len(panel.kpis), 1)
    steps_at_once = max(_FIELDS_AT_ONCE // fields_in_a_step, 1)
    starts = range(0, max(panel.steps, 1), steps_at_once)
    write_columns(path, (_tidy_columns(panel, slice(start, start + steps_at_once)) for start in starts))
