"""Reads data that is in memory already: a frame of pandas, Polars or Arrow, or a Panel."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from celltide.arrays import Array, Floats
from celltide.data.columns import Coded
from celltide.data.frames import library_of
from celltide.data.panel import Panel
from celltide.data.readers.file_contents import Contents, Readings
from celltide.data.readers.formats.delimited import SAMPLE_ROWS
from celltide.data.readers.formats.typed_columns import TypedColumn, read_typed, stamp_texts, text_of
from celltide.data.readers.options import ReadOptions, as_stored
from celltide.data.readers.recognise.column_roles import recognise
from celltide.data.readers.recognise.header import Layout
from celltide.data.writing import spaced
from celltide.errors import CelltideError

Source = Any  # a path, a Panel or a frame
_FRAME = Path("frame")  # stands for it in messages, and names its cell if it has only one


@dataclass(frozen=True)
class _ArrayColumn:
    values: Array
    zoned: bool = False

    def coded(self) -> Coded:
        if self.values.dtype.kind not in "Miuf":
            return Coded.of(list(map(text_of, self.values.tolist())))
        distinct, codes = np.unique(self.values, return_inverse=True)
        return Coded(
            stamp_texts(distinct, self.zoned) if distinct.dtype.kind == "M" else list(map(text_of, distinct.tolist())),
            codes,
        )

    def floats(self) -> Floats | None:
        return self.values.astype(np.float64, copy=False) if self.values.dtype.kind in "iufb" else None


def _of_pandas(series: Any) -> _ArrayColumn:
    series = series.dt.to_timestamp() if str(series.dtype).startswith("period") else series
    if getattr(series.dtype, "tz", None):
        return _ArrayColumn(series.dt.tz_convert(None).to_numpy(), True)
    if isinstance(series.dtype, np.dtype) and series.dtype.kind != "O":
        return _ArrayColumn(series.to_numpy())
    return _ArrayColumn(
        series.to_numpy(np.float64, na_value=np.nan)
        if series.dtype.kind in "iuf"
        else series.to_numpy(object, na_value=None)
    )


def _columns(frame: Any) -> list[tuple[str, TypedColumn]]:
    if library_of(frame) == "pyarrow":
        from celltide.data.readers.formats.parquet import ArrowColumn

        whole = (own.combine_chunks() if hasattr(own, "chunks") else own for own in frame.columns)
        return list(zip(frame.column_names, map(ArrowColumn, whole), strict=True))
    if library_of(frame) == "polars":
        return [
            (own.name, _ArrayColumn(own.to_numpy(), bool(getattr(own.dtype, "time_zone", None))))
            for own in frame.get_columns()
        ]
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    index = [
        (own.name or "", own.to_series())
        for own in levels
        if own.name not in frame.columns and (own.name or own.dtype.kind not in "iu")
    ]
    columns = [("/".join(map(str, name)) if isinstance(name, tuple) else name, own) for name, own in frame.items()]
    return [(str(name), _of_pandas(own)) for name, own in index + columns]


def _read_frame(frame: Any, options: ReadOptions) -> Contents:
    frame = frame.to_frame() if hasattr(frame, "to_frame") else frame.collect() if hasattr(frame, "collect") else frame
    if not hasattr(frame, "columns") or not len(frame) or not len(frame.columns):
        raise CelltideError("the frame is empty, or is not a table.")
    names, head = zip(
        *_columns(frame.head(SAMPLE_ROWS) if hasattr(frame, "head") else frame.slice(0, SAMPLE_ROWS)), strict=True
    )
    sample = [list(row) for row in zip(*(own.coded().tolist() for own in head), strict=True)]
    layout, columns = recognise(_FRAME, Layout(list(map(spaced, names)), 0), sample, options), _columns(frame)
    return read_typed(_FRAME, layout, lambda wanted: [{c: columns[c][1] for c in wanted}], len(frame), options, "frame")


def _of_panel(panel: Panel, options: ReadOptions) -> Contents:
    cell, time = np.indices(panel.values.shape[:2], np.int32).reshape(2, -1)
    readings = [
        Readings(
            kpi,
            list(panel.cells),
            cell,
            panel.seconds,
            time,
            as_stored(panel.values[:, :, k].ravel(), options),
            None,
            panel.period,
        )
        for k, kpi in enumerate(panel.kpis)
        if options.wants(kpi) and panel.values.size
    ]
    return Contents(
        Path("panel"),
        readings,
        set(panel.kpis),
        {"format": "panel"},
        kinds=dict(zip(panel.kpis, panel.kinds, strict=False)),
    )


def read_in_memory(source: Source, options: ReadOptions) -> Contents:
    return _of_panel(source, options) if isinstance(source, Panel) else _read_frame(source, options)


def as_sources(data: object) -> list[Source]:
    """From a path, a Panel or a frame, or several of those."""

    def is_one(own: object) -> bool:
        return isinstance(own, str | os.PathLike | Panel) or library_of(own) is not None

    each = (
        list(data) if isinstance(data, Iterable) and not is_one(data) and not isinstance(data, dict | bytes) else [data]
    )
    if not each or not all(map(is_one, each)):
        raise CelltideError(
            f"data is a path, several, a Panel or a frame of pandas, Polars or Arrow; not {type(data).__name__}."
        )
    return [Path(own) if isinstance(own, str | os.PathLike) else own for own in each]


def zone_of(sources: list[Source]) -> str | None:
    """The zone, such as Europe/Rome, of the first Panel or frame that has one."""

    def zones(source: Source) -> list[object]:
        if isinstance(source, Panel | Path):
            return [getattr(source, "timezone", None)]
        if library_of(source) == "pandas":
            frame = source.to_frame() if hasattr(source, "to_frame") else source
            kinds = [*frame.dtypes, *getattr(frame.index, "dtypes", [frame.index.dtype])]
        else:
            kinds = getattr(source, "dtypes", None) or getattr(getattr(source, "schema", None), "types", [])
        named = (getattr(kind, "tz", None) or getattr(kind, "time_zone", None) for kind in kinds)
        return [zone for zone in named if re.fullmatch(r"[A-Za-z]+/[\w/+-]+", str(zone))]

    return next((str(zone) for source in sources for zone in zones(source) if zone), None)
