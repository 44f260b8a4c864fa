"""Reads a Parquet file, with the `train` extra."""

import contextlib
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from celltide.arrays import Floats
from celltide.data.columns import Coded
from celltide.data.readers.file_bytes import on_disk
from celltide.data.readers.file_contents import Contents, Row
from celltide.data.readers.formats.text_table import SAMPLE_ROWS, TextTable, table_of_rows
from celltide.data.readers.formats.typed_columns import TypedColumn, read_typed, stamp_texts, text_of
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.recognise import vocabulary
from celltide.data.readers.recognise.cell_columns import may_be_cells
from celltide.data.readers.recognise.column_roles import recognise
from celltide.data.readers.recognise.header import Layout
from celltide.data.writing import spaced
from celltide.errors import FileError, require

MAX_ROWS = 250_000_000
_BATCH_ROWS = 1 << 20
_TEXT_BATCH_ROWS = 1 << 14
_BYTES_FOR_A_ROW = 24  # of memory, which reading takes at the least


@dataclass(frozen=True)
class ArrowColumn:
    """An Arrow array, as a TypedColumn."""

    data: Any

    def coded(self) -> Coded:
        types = require("pyarrow").types
        column = self.data
        if column.null_count and hasattr(column, "dictionary"):
            column = column.dictionary_decode()  # so that a null gets a code of its own below
        if types.is_nested(column.type) or types.is_null(column.type):
            return Coded([""], np.zeros(len(column), np.int32))
        if not hasattr(column, "dictionary"):
            column = column.dictionary_encode(null_encoding="encode")
        distinct = column.dictionary
        if types.is_timestamp(distinct.type):
            texts = stamp_texts(distinct.to_numpy(zero_copy_only=False), bool(distinct.type.tz))
        else:
            texts = list(map(text_of, distinct.to_pylist()))
        return Coded(texts, column.indices.to_numpy())

    def floats(self) -> Floats | None:
        pyarrow = require("pyarrow")
        types = pyarrow.types
        tests_for_numbers = (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean)
        if not any(test(self.data.type) for test in tests_for_numbers):
            return None
        return self.data.cast(pyarrow.float64(), safe=False).to_numpy(zero_copy_only=False)


def _memory_limit() -> float:
    """The bytes that this process's control group may use."""
    with contextlib.suppress(OSError, ValueError):
        group = Path("/proc/self/cgroup").read_text().rpartition("::")[2].strip()
        return int(Path(f"/sys/fs/cgroup{group}/memory.max").read_text())
    return math.inf


@contextlib.contextmanager
def _opened(path: Path, **settings: Any) -> Iterator[Any]:
    """Opens a Parquet file, and turns the library's errors into ones that a user can act on."""
    pyarrow = require("pyarrow")
    try:
        with require("pyarrow.parquet").ParquetFile(on_disk(path), **settings) as file:
            if file.metadata.num_rows * _BYTES_FOR_A_ROW > _memory_limit():
                raise MemoryError
            yield file
    except (pyarrow.ArrowException, OSError, MemoryError) as error:
        if isinstance(error, MemoryError) or re.search(r"alloc|memory|thread", str(error), re.IGNORECASE):
            way_out = "Raise the limit, name one --kpi, or split the file: a folder is read a file at a time"
            raise FileError(path, f"it does not fit the memory limit. {way_out}.") from None
        raise FileError(path, f"this is not a readable Parquet file ({error}).") from None


def _text_rows(batch: Any) -> list[Row]:
    columns = [ArrowColumn(column).coded().tolist() for column in batch.columns]
    return [list(row) for row in zip(*columns, strict=True)]


def as_text(path: Path) -> TextTable:
    """A Parquet file as rows of text, for a side table."""

    def rows() -> Iterator[Row]:
        with _opened(path) as file:
            yield file.schema_arrow.names
            for batch in file.iter_batches(_TEXT_BATCH_ROWS):
                yield from _text_rows(batch)

    return table_of_rows(lambda: enumerate(rows()), {}, sample_rows=1)


def _folder_columns(path: Path, stored_names: list[str]) -> dict[str, str]:
    """The columns that a partitioned data set keeps in its folders' names, as in cell=A17/part-0.parquet."""
    pairs = [unquote(folder).split("=", 1) for folder in path.parent.parts if "=" in folder]
    return {name: value for name, value in pairs if name not in stored_names}


def _has_a_column_for_each_cell(path: Path, header: list[str], sample: list[Row], options: ReadOptions) -> bool:
    quiet_options = replace(options, _said={"layout"})  # this is only a trial, so its guess is not reported
    try:
        layout = recognise(path, Layout(header, 0), sample, quiet_options)
    except FileError:
        return False
    return layout.wide and bool(options.layout or may_be_cells(layout.names(layout.values)))


def _layout(path: Path, header: list[str], sample: list[Row], folders: dict[str, str], options: ReadOptions) -> Layout:
    """The folders' names count as further columns, unless the file has a column for each cell."""
    folder_names_cell = any(vocabulary.named(pattern, name) for pattern in vocabulary.CELL for name in folders)
    may_be_wide = bool(folders) and not options.cell_column and not folder_names_cell
    if may_be_wide and _has_a_column_for_each_cell(path, header, sample, options):
        return recognise(path, Layout(header, 0), sample, options)
    sample = [[*row, *folders.values()] for row in sample]
    return recognise(path, Layout([*header, *folders], 0), sample, options)


def _batches(
    file: Any, stored_names: list[str], folder_values: list[str], wanted: list[int]
) -> Iterator[dict[int, TypedColumn]]:
    """The `wanted` columns. Those after the stored ones are the folders', and have one value in every row."""
    pyarrow = require("pyarrow")
    wanted_names = [stored_names[column] for column in wanted if column < len(stored_names)]
    for batch in file.iter_batches(_BATCH_ROWS, columns=wanted_names, use_threads=False):
        columns: dict[int, TypedColumn] = {}
        for column in wanted:
            if column < len(stored_names):
                array = batch.column(stored_names[column])
            else:
                codes = pyarrow.array(np.zeros(batch.num_rows, np.int8))
                array = pyarrow.DictionaryArray.from_arrays(codes, [folder_values[column - len(stored_names)]])
            columns[column] = ArrowColumn(array)
        yield columns


def read_parquet(path: Path, options: ReadOptions) -> Contents:
    """Recognises a Parquet file's columns from its first rows, and reads those that are needed."""
    with _opened(path) as file:
        stored_names = file.schema_arrow.names
        row_count = file.metadata.num_rows
        first_batch = next(file.iter_batches(SAMPLE_ROWS), None)
        sample = _text_rows(first_batch) if first_batch else []
        text_names = [field.name for field in file.schema_arrow if "string" in str(field.type)]
    if not sample or row_count > MAX_ROWS:
        raise FileError(path, f"it has {row_count:,} rows; a file may hold 1 to {MAX_ROWS:,}.")
    folders = _folder_columns(path, stored_names)
    # pandas stores an index with no name as __index_level_0__.
    header = ["" if name.startswith("__index_level") else spaced(name) for name in stored_names]
    layout = _layout(path, header, sample, folders, options)

    # Cells' names repeat, so they are read as codes and not as a string for each row.
    key_names = [stored_names[column] for column in layout.keys if column < len(stored_names)]
    with _opened(path, read_dictionary=[name for name in key_names if name in text_names]) as file:

        def batches(wanted: list[int]) -> Iterator[dict[int, TypedColumn]]:
            return _batches(file, stored_names, list(folders.values()), wanted)

        return read_typed(path, layout, batches, row_count, options, "parquet")
