"""`celltide.read`, and the reading of data for the functions that run no model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from celltide.api.keywords import Data, ReadingKeywords, Unpack
from celltide.api.wording import public
from celltide.data.panel import Panel
from celltide.data.readers import read_panel
from celltide.data.readers.in_memory import Source, as_sources, zone_of
from celltide.data.readers.options import ReadOptions


@public(ReadingKeywords)
def read(data: Data, **keywords: Unpack[ReadingKeywords]) -> Panel:
    """Reads counter files, tables, folders or frames onto one regular grid.

    Args:
        data: A path, a Panel, a frame of pandas, Polars or Arrow, or a list of those.
        **keywords: How to read it, as `celltide.Keywords` explains.

    Returns:
        A Panel of cells × time × KPI in UTC, with NaN where nothing was measured.

    Example:
        >>> panel = celltide.read("kpis.csv", kpi="traffic", step="1h")
        >>> history = panel.series()
    """
    sources = as_sources(data)
    return read_panel(sources, options_of(sources, keywords))


def options_of(sources: list[Source], keywords: Mapping[str, Any]) -> ReadOptions:
    """The reading keywords as options. Where they name no zone, that of a frame or a Panel holds."""
    timezone = keywords.get("timezone") or zone_of(sources)
    return ReadOptions.from_keywords({**keywords, "timezone": timezone})
