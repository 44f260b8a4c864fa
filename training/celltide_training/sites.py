"""The sites file: a table `cell,lat,lon`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from celltide.arrays import Floats
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.side_tables import read_records
from celltide.data.writing import escape, write_csv
from celltide.errors import FileError

_COLUMNS = {"cell": ("cellname", "cellid"), "lat": ("latitude",), "lon": ("longitude", "lng", "long")}


def read_sites(path: Path, options: ReadOptions | None = None) -> tuple[list[str], Floats]:
    """The cells, sorted, and each one's latitude and longitude in degrees."""
    records = read_records(path, _COLUMNS, None, options)
    places = np.stack([records.numbers(name, small=True) for name in ("lat", "lon")], axis=1)
    sites: dict[str, list[float]] = {}
    for row, (cell, place) in enumerate(zip(records.names("cell"), places.tolist(), strict=True)):
        if abs(place[0]) > 90 or abs(place[1]) > 180:
            raise records.fail(row, f"{place[0]:g}, {place[1]:g} is not a latitude and a longitude in degrees.")
        if sites.setdefault(cell, place) != place:
            raise records.fail(row, f"cell {cell} is given in two places.")
    if not sites:
        raise FileError(path, "it lists no cell.")
    return sorted(sites), np.array([sites[cell] for cell in sorted(sites)])


def write_sites(path: Path, cells: Sequence[str], places: Floats) -> None:
    rows = ((escape(cell), f"{lat:.6f}", f"{lon:.6f}") for cell, (lat, lon) in zip(cells, places, strict=True))
    write_csv(path, list(_COLUMNS), rows)
