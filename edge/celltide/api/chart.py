"""Draws cells' histories and forecasts with Matplotlib, which is imported only when a figure is made."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from celltide.arrays import Array, Floats
from celltide.data.times import find_zone
from celltide.data.writing import check_writable, whole_file
from celltide.errors import FileError, require

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ENDINGS = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".webp", ".tif", ".tiff", ".eps")
_MOST_ROWS_IN_ONE_COLUMN = 4
_AXES_WIDTH = 7.5  # inches, as are the next two
_AXES_HEIGHT = 2.0
_LEGEND_HEIGHT = 0.8
_LONGEST_TITLE = 80  # characters that fit above an axes
_MEASURED_COLOUR = "#444444"
_FORECAST_COLOUR = "#0072b2"


class Outlook(NamedTuple):
    """One cell's forecast. Each array has a value for each step ahead."""

    times: Array
    median: Floats
    lower: Floats
    upper: Floats


class CellCurves(NamedTuple):
    """What one axes shows. Times are datetime64 in UTC."""

    cell: str
    times: Array
    measured: Floats
    outlook: Outlook | None


def draw(curves: Sequence[CellCurves], kpi: str, timezone: str | None, band_label: str, for_a_screen: bool) -> Figure:
    """A figure with an axes for each cell.

    A figure for a screen is made through pyplot, so that `pyplot.show()` and notebooks show it. Any other is not,
    as pyplot would keep it in memory.
    """
    column_count = 1 if len(curves) <= _MOST_ROWS_IN_ONE_COLUMN else 2
    row_count = math.ceil(len(curves) / column_count)
    size = _AXES_WIDTH * column_count, _AXES_HEIGHT * row_count + _LEGEND_HEIGHT
    new_figure = require("matplotlib.pyplot").figure if for_a_screen else require("matplotlib.figure").Figure
    figure = new_figure(figsize=size, layout="constrained")

    legend_entries: dict[str, Any] = {}
    for index, cell_curves in enumerate(curves):
        axes = figure.add_subplot(row_count, column_count, index + 1, sharex=figure.axes[0] if index else None)
        _draw_cell(axes, cell_curves, band_label)
        _label_times(axes, timezone)
        handles, labels = axes.get_legend_handles_labels()
        legend_entries.update(zip(labels, handles, strict=True))
    figure.legend(legend_entries.values(), legend_entries.keys(), loc="outside upper right", ncols=3, frameon=False)
    figure.supylabel(kpi, fontsize="medium", parse_math=False)
    figure.supxlabel(f"time ({timezone or 'UTC'})", fontsize="medium")
    return figure


def _draw_cell(axes: Any, curves: CellCurves, band_label: str) -> None:
    axes.plot(
        curves.times,
        curves.measured,
        color=_MEASURED_COLOUR,
        linewidth=0.9,
        marker=".",
        markersize=3,
        markevery=_stands_alone(curves.measured).tolist() or None,
        label="measured",
    )
    outlook = curves.outlook
    if outlook is not None:
        marker = "." if len(outlook.times) == 1 else None  # a line needs two points
        axes.plot(outlook.times, outlook.median, color=_FORECAST_COLOUR, linewidth=1.4, marker=marker, label="forecast")
        axes.fill_between(
            outlook.times, outlook.lower, outlook.upper, color=_FORECAST_COLOUR, alpha=0.2, label=band_label
        )
    if np.isnan(curves.measured).all():
        axes.text(0.5, 0.5, "no measurement in this span", transform=axes.transAxes, ha="center", va="center")

    # A distinguished name tells its cell at the end. A "$" in a name starts no formula.
    title = curves.cell if len(curves.cell) <= _LONGEST_TITLE else "..." + curves.cell[-_LONGEST_TITLE:]
    axes.set_title(title, fontsize="medium", parse_math=False)
    axes.margins(x=0.01)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def _stands_alone(values: Floats) -> Array:
    """Which values have a gap on both sides. A line would not show them."""
    is_gap = np.isnan(np.pad(values, 1, constant_values=np.nan))
    return ~is_gap[1:-1] & is_gap[:-2] & is_gap[2:]


def _label_times(axes: Any, timezone: str | None) -> None:
    dates = require("matplotlib.dates")
    zone = find_zone(timezone)
    locator = dates.AutoDateLocator(tz=zone)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))


def check_picture_path(path: Path) -> None:
    """Fails now, and not after the forecast, if no picture can be written to `path`."""
    if path.suffix.lower() not in _ENDINGS:
        raise FileError(path, f"a picture's name ends in one of {', '.join(_ENDINGS)}.")
    check_writable(path)


def save(figure: Figure, path: Path) -> None:
    """Writes the figure whole or not at all, in the format that the path's ending names."""
    with whole_file(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())
