"""`celltide.tdc`: three numbers that summarise how each series moves."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import numpy.typing as npt

from celltide.api.checks import checked_hours
from celltide.api.keywords import Data, Frame, Hours, PathName, ReadingKeywords, Unpack
from celltide.api.wording import public
from celltide.data.columns import Columns
from celltide.data.frames import library_of
from celltide.data.panel import Panel
from celltide.errors import CelltideError, as_path
from celltide.runtime.tdc import panel_features
from celltide.runtime.tdc import tdc as tdc_of_array


@public(ReadingKeywords)
def tdc(
    series: npt.ArrayLike | Data,
    *,
    hours: Hours | None = None,
    clusters: PathName | None = None,
    **keywords: Unpack[ReadingKeywords],
) -> Frame:
    """Summarises each series in the three numbers of temporal dynamics clustering (TDC).

    They describe the absolute changes from step to step, in deviations of the series: the mean and the deviation of
    the ordinary changes, and the mean of the largest. A series with fewer than 8 changes gives NaN.

    Args:
        series: An array (..., time) with NaN for gaps. Or data: a path, a Panel, a frame, or a list of those.
        hours: Counts only these local hours of each day: "7-10" or (7, 10) is 07:00 up to 10:00.
        clusters: A file of centres from `cluster`. It adds the column `cluster`, with each cell's nearest centre.
        **keywords: How to read the data, as `celltide.Keywords` explains. An array takes no keyword at all.

    Returns:
        For an array, a float32 array (..., 3). For data, a frame of the kind given, with the columns `cell`, `kpi`,
        `main_mean`, `main_std` and `tail_mean`.

    Example:
        >>> table = celltide.tdc("kpis.csv", hours="7-22")
        >>> features = celltide.tdc(celltide.read("kpis.csv").series())
    """
    if _is_data(series):
        from celltide.api.tables import frame_like

        return frame_like(series, tdc_in_columns(series, hours=hours, clusters=clusters, **keywords))
    if hours is not None or clusters is not None or keywords:
        raise CelltideError("an array has no times and no names, so it takes no keyword. Give a Panel or a frame.")
    array: Any = series
    return tdc_of_array(array)


def _is_data(given: Any) -> bool:
    """Whether `given` is to be read as cells with names and times, and not taken as an array of numbers."""
    if isinstance(given, np.ndarray):
        return False
    if isinstance(given, list | tuple):
        return bool(given) and _is_data(given[0])
    if isinstance(given, str | os.PathLike | Panel):
        return True
    library = library_of(given)
    if library is None or not hasattr(type(given), "columns"):  # a single column holds one series
        return False
    return library != "pandas" or not _is_matrix(given)


def _is_matrix(frame: Any) -> bool:
    """Whether a pandas frame is bare numbers with a series in each row, as `DataFrame(history)` is."""
    has_named_column = any(isinstance(label, str | tuple) for label in frame.columns)
    holds_only_numbers = all(dtype.kind in "iuf" for dtype in frame.dtypes)
    has_times_down_the_rows = hasattr(frame.index, "hour")
    return holds_only_numbers and not has_named_column and not has_times_down_the_rows


def tdc_in_columns(data: Any, *, hours: object = None, clusters: object = None, **reading: Any) -> Iterator[Columns]:
    """The table of `tdc`, for one piece of the data at a time."""
    # A box that only gives arrays never imports the readers.
    from celltide.api.reading import options_of
    from celltide.data.readers import read_pieces
    from celltide.data.readers.in_memory import as_sources
    from celltide.decisions.clusters import UNLABELLED, Centres
    from celltide.decisions.rows import tdc_columns

    daily_hours = checked_hours(hours)
    centres = None if clusters is None else Centres.load(as_path(clusters, "clusters"))
    if centres:
        if daily_hours not in (None, centres.hours):
            raise CelltideError("the centres were found over other --hours. Leave it out: theirs apply.")
        daily_hours = centres.hours
        reading["kpi"] = reading.get("kpi") or centres.kpis

    sources = as_sources(data)
    for panel in read_pieces(sources, options_of(sources, reading)):
        features = panel_features(panel, daily_hours)
        added: Columns = {}
        if centres:
            labels = centres.label(features[:, centres.places(panel.kpis)])[:, None]
            added["cluster"] = np.where(labels == UNLABELLED, np.nan, labels)
        yield tdc_columns(panel, features, **added)
