"""Reads a frame of pandas, Polars or Arrow."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from celltide.arrays import Array, Floats
from celltide.data.columns import Coded
from celltide.data.frames import library_of
from celltide.data.readers.assemble.table_readings import WIDE_KPI
from celltide.data.readers.file_contents import Contents, Row
from celltide.data.readers.formats.text_table import SAMPLE_ROWS
from celltide.data.readers.formats.typed_columns import TypedColumn, read_typed, stamp_texts, text_of
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.parse.stamps import parse_stamp
from celltide.data.readers.recognise import vocabulary
from celltide.data.readers.recognise.column_roles import recognise
from celltide.data.readers.recognise.header import Layout
from celltide.data.writing import spaced
from celltide.errors import CelltideError

FRAME = Path("frame")  # stands for a frame in messages, and names its cell if it has only one

NamedColumn = tuple[str, TypedColumn]


@dataclass(frozen=True)
class _ArrayColumn:
    """A column as a NumPy array."""

    values: Array
    zoned: bool = False  # it holds times in UTC, not readings of a local clock

    def coded(self) -> Coded:
        if self.values.dtype.kind not in "Miuf":  # neither times nor numbers
            return Coded.of(list(map(text_of, self.values.tolist())))
        distinct, codes = np.unique(self.values, return_inverse=True)
        if distinct.dtype.kind == "M":
            return Coded(stamp_texts(distinct, self.zoned), codes)
        return Coded(list(map(text_of, distinct.tolist())), codes)

    def floats(self) -> Floats | None:
        if self.values.dtype.kind not in "iufb":
            return None
        return self.values.astype(np.float64, copy=False)


def _pandas_column(series: Any) -> _ArrayColumn:
    if str(series.dtype).startswith("period"):
        series = series.dt.to_timestamp()
    if getattr(series.dtype, "tz", None):
        return _ArrayColumn(series.dt.tz_convert(None).to_numpy(), zoned=True)
    if isinstance(series.dtype, np.dtype) and series.dtype.kind != "O":
        return _ArrayColumn(series.to_numpy())
    if series.dtype.kind in "iuf":  # a nullable number
        return _ArrayColumn(series.to_numpy(np.float64, na_value=np.nan))
    return _ArrayColumn(series.to_numpy(object, na_value=None))


def _holds_times(level: Any) -> bool:
    """Whether a level of a pandas index begins with a time. A number is one only as an epoch or a compact date."""
    if level.dtype.kind == "M" or str(level.dtype).startswith("period"):
        return True
    return len(level) > 0 and parse_stamp(str(level[0])) is not None


def _may_name_cells(frame: Any) -> bool:
    """Whether the unnamed levels of a pandas index are all that could name the cells."""
    names = [str(name) for name in (*frame.columns, *frame.index.names) if name is not None]
    has_cell_column = any(vocabulary.named(pattern, name) for pattern in vocabulary.CELL for name in names)
    return frame.index.nlevels > 1 and not has_cell_column


def _index_columns(frame: Any) -> list[NamedColumn]:
    """The levels of a pandas index as columns. In a MultiIndex, the unnamed levels beside the time name the cell."""
    levels = [frame.index.get_level_values(position) for position in range(frame.index.nlevels)]
    names_cells = _may_name_cells(frame)
    has_time_level = names_cells and any(map(_holds_times, levels))
    columns: list[NamedColumn] = []
    cell_parts: list[list[str]] = []
    for level in levels:
        if level.name in frame.columns:
            continue
        # With no time beside them, unnamed whole numbers only count the rows.
        if not level.name and level.dtype.kind in "iu" and not has_time_level:
            continue
        column = _pandas_column(level.to_series())
        if level.name or not names_cells:
            columns.append((str(level.name or ""), column))
        elif _holds_times(level):
            columns.append(("time", column))
        else:
            cell_parts.append(column.coded().tolist())
    if cell_parts:
        cells = ["/".join(parts) for parts in zip(*cell_parts, strict=True)]
        columns.append(("cell", _ArrayColumn(np.array(cells, object))))
    return columns


def _pandas_columns(frame: Any) -> list[NamedColumn]:
    columns = _index_columns(frame)
    for label, series in frame.items():
        name = "/".join(map(str, label)) if isinstance(label, tuple) else str(label)
        columns.append((name, _pandas_column(series)))
    return columns


def _polars_columns(frame: Any) -> list[NamedColumn]:
    columns: list[NamedColumn] = []
    for series in frame.get_columns():
        zoned = bool(getattr(series.dtype, "time_zone", None))
        columns.append((series.name, _ArrayColumn(series.to_numpy(), zoned)))
    return columns


def _arrow_columns(table: Any) -> list[NamedColumn]:
    from celltide.data.readers.formats.parquet import ArrowColumn

    columns: list[NamedColumn] = []
    for name, column in zip(table.column_names, table.columns, strict=True):
        in_one_piece = column.combine_chunks() if hasattr(column, "chunks") else column
        columns.append((name, ArrowColumn(in_one_piece)))
    return columns


def _columns(frame: Any) -> list[NamedColumn]:
    library = library_of(frame)
    if library == "pyarrow":
        return _arrow_columns(frame)
    if library == "polars":
        return _polars_columns(frame)
    return _pandas_columns(frame)


def _as_table(frame: Any) -> Any:
    """Turns a series or a lazy frame into a frame with its rows at hand."""
    if library_of(frame) == "pandas" and frame.ndim == 1:
        is_stacked = frame.name is None and getattr(frame, "index", frame).nlevels > 1
        return frame.to_frame(WIDE_KPI) if is_stacked else frame.to_frame()
    if hasattr(type(frame), "to_frame"):
        return frame.to_frame()
    if hasattr(type(frame), "collect"):
        return frame.collect()
    return frame


def _text_rows(columns: list[NamedColumn]) -> Iterator[Row]:
    texts = [column.coded().tolist() for _, column in columns]
    return map(list, zip(*texts, strict=True))


def frame_rows(frame: Any) -> list[Row]:
    """A frame's header and all its rows, as text."""
    frame = _as_table(frame)
    if not hasattr(frame, "columns"):
        raise CelltideError("the frame is not a table.")
    columns = _columns(frame)
    header = [name for name, _ in columns]
    return list(itertools.chain([header], _text_rows(columns)))


def read_frame(frame: Any, options: ReadOptions) -> Contents:
    """Recognises a frame's columns from its first rows, and reads them."""
    frame = _as_table(frame)
    if not hasattr(frame, "columns") or not len(frame) or not len(frame.columns):
        raise CelltideError("the frame is empty, or is not a table.")
    first_rows = frame.head(SAMPLE_ROWS) if hasattr(frame, "head") else frame.slice(0, SAMPLE_ROWS)
    sample = _columns(first_rows)
    header = [spaced(name) for name, _ in sample]
    layout = recognise(FRAME, Layout(header, 0), list(_text_rows(sample)), options)
    columns = [column for _, column in _columns(frame)]

    def one_batch(wanted: list[int]) -> list[dict[int, TypedColumn]]:
        return [{position: columns[position] for position in wanted}]

    return read_typed(FRAME, layout, one_batch, len(frame), options, "frame")


def _pandas_zones(frame: Any) -> Iterator[object]:
    frame = _as_table(frame)
    levels = [frame.index.get_level_values(position) for position in range(frame.index.nlevels)]
    for position, dtype in enumerate([*frame.dtypes, *(level.dtype for level in levels)]):
        if dtype == np.dtype(object):
            width = len(frame.columns)
            values = frame.iloc[:, position].array if position < width else levels[position - width]
            yield _zone_of_objects(values)
        elif hasattr(dtype, "categories"):
            yield getattr(dtype.categories, "tz", None)
        else:
            yield getattr(getattr(dtype, "pyarrow_dtype", dtype), "tz", None)


def _zone_of_objects(values: Any) -> object:
    """The zone of Python's own datetimes, if they all have the same."""
    if not len(values) or getattr(values[0], "tzinfo", None) is None:
        return None
    zones = {str(getattr(value, "tzinfo", None)) for value in values}
    return values[0].tzinfo if len(zones) == 1 else None


def frame_zones(frame: Any) -> list[object]:
    """The zones of a frame's time columns, as its library holds them."""
    library = library_of(frame)
    if library == "pandas":
        zones = list(_pandas_zones(frame))
    elif library == "polars":
        dtypes = frame.collect_schema().dtypes() if hasattr(frame, "collect_schema") else [frame.dtype]
        zones = [getattr(dtype, "time_zone", None) for dtype in dtypes]
    else:
        types = getattr(getattr(frame, "schema", None), "types", [])
        zones = [getattr(getattr(kind, "value_type", kind), "tz", None) for kind in types]
    return [zone for zone in zones if zone is not None]
