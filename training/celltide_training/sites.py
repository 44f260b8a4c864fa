"""The sites file: a table `cell,lat,lon`."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from celltide.arrays import Floats
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.side_tables import read_records
from celltide.data.writing import escape, write_csv
from celltide.errors import FileError

# Each column, and the other names that it may have.
_COLUMNS = {"cell": ("cellname", "cellid"), "lat": ("latitude",), "lon": ("longitude", "lng", "long")}


class Sites(NamedTuple):
    cells: list[str]  # sorted
    places: Floats  # (cells, 2): latitude and longitude in degrees


def read_sites(path: Path, options: ReadOptions | None = None) -> Sites:
    """Reads where each cell stands. A cell may be listed again, but not in another place."""
    records = read_records(path, _COLUMNS, None, options)
    latitudes = records.numbers("lat", small=True).tolist()
    longitudes = records.numbers("lon", small=True).tolist()
    sites: dict[str, tuple[float, float]] = {}
    for row, (cell, latitude, longitude) in enumerate(zip(records.names("cell"), latitudes, longitudes, strict=True)):
        if abs(latitude) > 90 or abs(longitude) > 180:
            raise records.fail(row, f"{latitude:g}, {longitude:g} is not a latitude and a longitude in degrees.")
        if cell in sites and sites[cell] != (latitude, longitude):
            raise records.fail(row, f"cell {cell} is given in two places.")
        sites.setdefault(cell, (latitude, longitude))
    if not sites:
        raise FileError(path, "it lists no cell.")
    cells = sorted(sites)
    return Sites(cells, np.array([sites[cell] for cell in cells]))


def write_sites(path: Path, cells: Sequence[str], places: Floats) -> None:
    """Writes the file that `read_sites` reads."""
    rows = ((escape(cell), f"{lat:.6f}", f"{lon:.6f}") for cell, (lat, lon) in zip(cells, places, strict=True))
    write_csv(path, list(_COLUMNS), rows)
