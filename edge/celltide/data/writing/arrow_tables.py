"""Writes columns as Parquet or as an Arrow file, with pyarrow."""

from collections.abc import Iterable
from typing import IO, Any

import numpy as np

from celltide.data.columns import Coded, Column, Columns
from celltide.data.frames import FLAG_COLUMNS
from celltide.errors import require


def _array(name: str, column: Column) -> Any:
    """A column with the type that it has in a frame. A gap is null."""
    pyarrow = require("pyarrow")
    if isinstance(column, Coded):
        return pyarrow.array(list(column.texts), pyarrow.string()).take(np.ascontiguousarray(column.codes))
    if column.dtype.kind == "M":
        return pyarrow.array(column.astype("datetime64[us]"), pyarrow.timestamp("us", "UTC"), from_pandas=True)
    array = pyarrow.array(column, from_pandas=True)
    is_flag = name in FLAG_COLUMNS and np.isin(column[~np.isnan(column)], (0, 1)).all()
    return array.cast(pyarrow.int8()) if is_flag else array


def _table(part: Columns) -> Any:
    return require("pyarrow").table({name: _array(name, column) for name, column in part.items()})


def write_arrow(stream: IO[bytes], first: Columns, parts: Iterable[Columns], parquet: bool) -> None:
    """Writes `parts`, which may be none, with the types that the columns of `first` have."""
    schema = _table(first).schema
    open_writer = require("pyarrow.parquet").ParquetWriter if parquet else require("pyarrow.ipc").new_file
    with open_writer(stream, schema) as writer:
        for part in parts:
            writer.write_table(_table(part).cast(schema))
