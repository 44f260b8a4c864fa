"""Reads a Parquet file, with the `train` extra."""

import contextlib
import itertools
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
from celltide.data.readers.file_contents import Contents, Row
from celltide.data.readers.files import on_disk
from celltide.data.readers.formats.delimited import SAMPLE_ROWS
from celltide.data.readers.formats.text_table import TextTable, in_chunks
from celltide.data.readers.formats.typed_columns import TypedColumn, read_typed, stamp_texts, text_of
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.recognise import vocabulary as words
from celltide.data.readers.recognise.cell_columns import may_be_cells
from celltide.data.readers.recognise.column_roles import recognise
from celltide.data.readers.recognise.header import Layout
from celltide.data.writing import spaced
from celltide.errors import FileError, require

MAX_ROWS = 250_000_000
_BATCH, _BYTES_FOR_A_ROW = 1 << 20, 24


@dataclass(frozen=True)
class ArrowColumn:
    data: Any

    def coded(self) -> Coded:
        pa, column = require("pyarrow"), self.data
        if column.null_count and hasattr(column, "dictionary"):
            column = column.dictionary_decode()
        if pa.types.is_nested(column.type) or pa.types.is_null(column.type):
            return Coded([""], np.zeros(len(column), np.int32))
        column = column if hasattr(column, "dictionary") else column.dictionary_encode(null_encoding="encode")
        if pa.types.is_timestamp(kind := column.dictionary.type):
            return Coded(
                stamp_texts(column.dictionary.to_numpy(zero_copy_only=False), bool(kind.tz)), column.indices.to_numpy()
            )
        return Coded(list(map(text_of, column.dictionary.to_pylist())), column.indices.to_numpy())

    def floats(self) -> Floats | None:
        pa = require("pyarrow")
        numeric = any(
            test(self.data.type)
            for test in (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
        )
        return self.data.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False) if numeric else None


def _memory_limit() -> float:
    with contextlib.suppress(OSError, ValueError):
        group = Path("/proc/self/cgroup").read_text().rpartition("::")[2].strip()
        return int(Path(f"/sys/fs/cgroup{group}/memory.max").read_text())
    return math.inf


@contextlib.contextmanager
def _opened(path: Path, **settings: Any) -> Iterator[Any]:
    pa = require("pyarrow")
    try:
        with require("pyarrow.parquet").ParquetFile(on_disk(path), **settings) as file:
            if file.metadata.num_rows * _BYTES_FOR_A_ROW > _memory_limit():
                raise MemoryError
            yield file
    except (pa.ArrowException, OSError, MemoryError) as error:
        if isinstance(error, MemoryError) or re.search(r"alloc|memory|thread", str(error), re.IGNORECASE):
            way_out = "Raise the limit, name one --kpi, or split the file: a folder is read a file at a time"
            raise FileError(path, f"it does not fit the memory limit. {way_out}.") from None
        raise FileError(path, f"this is not a readable Parquet file ({error}).") from None


def _rows(batch: Any) -> list[Row]:
    return [list(row) for row in zip(*(ArrowColumn(column).coded().tolist() for column in batch.columns), strict=True)]


def as_text(path: Path) -> TextTable:
    def rows() -> Iterator[Row]:
        with _opened(path) as file:
            yield file.schema_arrow.names
            yield from (row for batch in file.iter_batches(1 << 14) for row in _rows(batch))

    return TextTable(
        list(itertools.islice(rows(), 1)), lambda skip: in_chunks(itertools.islice(enumerate(rows()), skip, None)), {}
    )


def _layout(path: Path, header: list[str], sample: list[Row], folders: dict[str, str], options: ReadOptions) -> Layout:
    """The folders' names are columns, unless the file has a column for each cell."""
    if (
        folders
        and not options.cell_column
        and not any(words.named(pattern, name) for pattern in words.CELL for name in folders)
    ):
        with contextlib.suppress(FileError):
            alone = recognise(path, Layout(header, 0), sample, replace(options, _said={"layout"}))
            if alone.wide and (options.layout or may_be_cells(alone.names(alone.values))):
                return recognise(path, Layout(header, 0), sample, options)  # with its warning
    return recognise(path, Layout([*header, *folders], 0), [[*row, *folders.values()] for row in sample], options)


def read_parquet(path: Path, options: ReadOptions) -> Contents:
    with _opened(path) as file:
        stored, count = file.schema_arrow.names, file.metadata.num_rows
        sample = _rows(head) if (head := next(file.iter_batches(SAMPLE_ROWS), None)) else []
        strings = [field.name for field in file.schema_arrow if "string" in str(field.type)]
    if not sample or count > MAX_ROWS:
        raise FileError(path, f"it has {count:,} rows; a file may hold 1 to {MAX_ROWS:,}.")
    # A partitioned data set keeps a column in its folders' names, as in cell=A17/part-0.parquet.
    pairs = (unquote(part).split("=", 1) for part in path.parent.parts if "=" in part)
    folders = {name: value for name, value in pairs if name not in stored}
    layout = _layout(
        path, ["" if name.startswith("__index_level") else spaced(name) for name in stored], sample, folders, options
    )
    with _opened(
        path, read_dictionary=[stored[c] for c in layout.keys if c < len(stored) and stored[c] in strings]
    ) as file:

        def batches(columns: list[int]) -> Iterator[dict[int, TypedColumn]]:
            pa, own = require("pyarrow"), [column for column in columns if column < len(stored)]
            for batch in file.iter_batches(_BATCH, columns=[stored[column] for column in own], use_threads=False):
                first = pa.array(np.zeros(batch.num_rows, np.int8))
                fixed = {
                    len(stored) + at: pa.DictionaryArray.from_arrays(first, [text])
                    for at, text in enumerate(folders.values())
                }
                yield {c: ArrowColumn(fixed[c] if c in fixed else batch.column(stored[c])) for c in columns}

        return read_typed(path, layout, batches, count, options, "parquet")
