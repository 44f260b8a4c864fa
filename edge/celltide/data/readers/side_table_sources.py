"""Opens a side table as rows of text, whether it is a file, a frame or a dict."""

import functools
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from celltide.data.frames import library_of
from celltide.data.readers.file_contents import Row
from celltide.data.readers.files import file_kind, is_data_name
from celltide.data.readers.formats.frame import FRAME, frame_rows
from celltide.data.readers.formats.text_encoding import checked, with_encoding
from celltide.data.readers.formats.text_files import text_tables
from celltide.data.readers.formats.text_table import TextTable, table_of_rows
from celltide.data.readers.formats.typed_columns import text_of
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.side_table_columns import Names, columns_by_role
from celltide.errors import CelltideError, FileError

SideTable = Any  # a path, a frame or a dict
_DICT = Path("dict")  # stands for a dict in messages


class OpenedTables(NamedTuple):
    path: Path  # as messages name the table
    tables: list[TextTable]  # a workbook's sheets, or the ways in which one table could be read
    decimal_mark: str | None


def _tables_in_archive(path: Path, options: ReadOptions) -> list[TextTable]:
    """The tables of an archive's only file. Their rows are held in memory, as its copy does not last."""
    from celltide.data.readers.formats.archives import archived_files

    tables: list[TextTable] = []
    for count, member in enumerate(archived_files(path, is_data_name)):
        if count:
            raise FileError(path, "this must be one table, but the archive holds several files.")
        for table in _tables_in_file(member, options):
            chunks = list(table.chunks(0))
            lines = [line for chunk in chunks for line in chunk.lines.tolist()]
            rows = [row for chunk in chunks for row in chunk.as_rows()]
            tables.append(table_of_rows(functools.partial(zip, lines, rows), table.about))
    return tables


def _tables_in_file(path: Path, options: ReadOptions) -> list[TextTable]:
    kind = file_kind(path)
    if kind == "archive":
        return _tables_in_archive(path, options)
    if kind == "counters":
        raise FileError(path, "this must be a table, not XML.")
    if kind == "workbook":
        from celltide.data.readers.formats.workbook_sheets import sheets

        return sheets(path, options.sheet, optional=True)
    if kind == "parquet":
        from celltide.data.readers.formats.parquet import as_text

        return [as_text(path)]
    encoding = with_encoding(path, options.encoding, lambda name: checked(path, name))
    return text_tables(path, encoding)


def _table_of(rows: list[Row]) -> TextTable:
    """The first of `rows` is the header, so that the others are numbered from 1."""
    return table_of_rows(lambda: enumerate(rows), {})


def _tables_in_frame(frame: Any, required: Names) -> list[TextTable]:
    """An index with no name takes the first role, if no column has that role."""
    header, *rows = frame_rows(frame)
    tables = [_table_of([header, *rows])]
    if header and not header[0]:
        tables.append(_table_of([[next(iter(required)), *header[1:]], *rows]))
    return tables


def _text(value: object) -> str:
    if isinstance(value, np.datetime64) and not np.isnat(value):
        return f"{value.astype('datetime64[s]')}Z"
    return text_of(value)


def _is_several(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def _rows_of_columns(columns: Mapping[Any, Any]) -> list[Row]:
    """From {"cell": ["A", "B"], "threshold": [5, 7]}. A table of one row may leave out the brackets."""
    lists = [list(values) if _is_several(values) else [values] for values in columns.values()]
    if len(set(map(len, lists))) > 1:
        raise FileError(_DICT, "its columns differ in length.")
    rows = [list(map(_text, row)) for row in zip(*lists, strict=True)]
    return [list(map(str, columns)), *rows]


def _rows_of_items(items: Iterable[tuple[Any, Any]], required: Names, optional: Names) -> list[Row]:
    """From {"A": 5}. A tuple fills several columns, and in a table of two columns a list gives several rows."""
    roles = [*required, *optional]
    records: list[list[object]] = []
    for name, value in items:
        first_fields = list(name) if isinstance(name, tuple) else [name]
        if isinstance(value, Mapping):
            raise FileError(_DICT, f"the value of {name!r} is a dict. Give a tuple of {', '.join(roles[1:])}.")
        if not _is_several(value):
            records.append([*first_fields, value])
        elif isinstance(value, tuple) or len(required) > 2:
            records.append([*first_fields, *value])
        else:
            records += [[*first_fields, member] for member in value]
    width = max([len(required), *map(len, records)])
    if width > len(roles):
        raise FileError(_DICT, f"an item has {width} values, but the columns are {','.join(roles)}.")
    rows = [list(map(_text, record)) + [""] * (width - len(record)) for record in records]
    return [roles[:width], *rows]


def open_tables(source: SideTable, required: Names, optional: Names, options: ReadOptions) -> OpenedTables:
    """Opens a file, a frame, a dict of columns, or a dict or a pandas Series from the first column to the others."""
    if isinstance(source, str | os.PathLike):
        return OpenedTables(Path(source), _tables_in_file(Path(source), options), options.decimal)
    if library_of(source) == "pandas" and source.ndim == 1:
        return OpenedTables(FRAME, [_table_of(_rows_of_items(source.items(), required, optional))], ".")
    if library_of(source):
        return OpenedTables(FRAME, _tables_in_frame(source, required), ".")
    if not isinstance(source, Mapping):
        columns = ",".join(required)
        raise CelltideError(f"a table {columns} is a path, a frame or a dict; not {type(source).__name__}.")
    keys_are_columns = columns_by_role(list(map(str, source)), required, options).keys() >= required.keys()
    rows = _rows_of_columns(source) if keys_are_columns else _rows_of_items(source.items(), required, optional)
    return OpenedTables(_DICT, [_table_of(rows)], ".")
