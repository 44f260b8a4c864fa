"""The data that a Python caller gives: paths, a Panel, or a frame of pandas, Polars or Arrow."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from celltide.data.frames import library_of
from celltide.data.panel import Panel
from celltide.data.readers.file_contents import Contents, Readings
from celltide.data.readers.options import ReadOptions, as_stored
from celltide.data.times import zone_name
from celltide.errors import CelltideError

Source = Any  # a path, a Panel or a frame


def _read_panel(panel: Panel, options: ReadOptions) -> Contents:
    """Takes a Panel apart into readings, so that it can be filtered, resampled and merged as a file is."""
    cell_of_row, time_of_row = np.indices(panel.values.shape[:2], np.int32).reshape(2, -1)
    readings = []
    for position, kpi in enumerate(panel.kpis):
        if options.wants(kpi) and panel.values.size:
            values = as_stored(panel.values[:, :, position].ravel(), options)
            cells = list(panel.cells)
            readings.append(Readings(kpi, cells, cell_of_row, panel.seconds, time_of_row, values, period=panel.period))
    kinds = dict(zip(panel.kpis, panel.kinds, strict=False))  # a Panel may state no kinds
    return Contents(Path("panel"), readings, set(panel.kpis), {"format": "panel"}, kinds=kinds)


def read_in_memory(source: Source, options: ReadOptions) -> Contents:
    """Reads a Panel or a frame."""
    if isinstance(source, Panel):
        return _read_panel(source, options)
    from celltide.data.readers.formats.frame import read_frame  # a command starts without it

    return read_frame(source, options)


def _is_source(data: object) -> bool:
    return isinstance(data, str | os.PathLike | Panel) or library_of(data) is not None


def as_sources(data: object) -> list[Source]:
    """A list of sources, from a path, a Panel or a frame, or from several of those."""
    if isinstance(data, Iterable) and not _is_source(data) and not isinstance(data, dict | bytes):
        sources = list(data)
    else:
        sources = [data]
    if not sources or not all(map(_is_source, sources)):
        raise CelltideError(
            f"data is a path, several, a Panel or a frame of pandas, Polars or Arrow; not {type(data).__name__}."
        )
    return [Path(source) if isinstance(source, str | os.PathLike) else source for source in sources]


def zone_of(sources: list[Source]) -> str | None:
    """The zone of the first Panel or frame that has one. A frame in UTC says nothing of the cells' own clock."""
    for source in sources:
        if isinstance(source, Panel):
            if source.timezone:
                return source.timezone
        elif not isinstance(source, Path):
            from celltide.data.readers.formats.frame import frame_zones

            for name in map(zone_name, frame_zones(source)):
                if name != "UTC":
                    return name
    return None
