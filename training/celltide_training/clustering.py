"""Clusters cells by k-means on their TDC features, which say how abruptly traffic changes (docs/decisions.md).

The features come from data, or from the tables that `celltide tdc` printed on many boxes.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from celltide.arrays import Floats, Ints
from celltide.data.panel import Panel
from celltide.data.readers import read_pieces
from celltide.data.readers.files import find_files
from celltide.data.readers.in_memory import Source
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.parse.kpi_expressions import key
from celltide.data.readers.side_tables import read_records, stream_records
from celltide.decisions.clusters import Centres
from celltide.decisions.rows import TDC
from celltide.errors import CelltideError, FileError, listed, require
from celltide.runtime.tdc import FEATURES, panel_features

SILHOUETTE_CELLS = 5000  # its cost grows with their square, so a larger network is sampled
_COLUMNS = dict.fromkeys(TDC, ())  # those of `celltide tdc`, with no other names
_KMEANS_STARTS = 10


@dataclass(frozen=True, eq=False)
class Features:
    cells: list[str]
    kpis: tuple[str, ...]
    values: Floats  # (cells, KPIs, features); NaN where a cell has none

    @classmethod
    def of(cls, pieces: Iterable[Panel], hours: tuple[int, int] | None = None) -> "Features":
        """Computes them from data, a piece at a time. `hours` limits them to a part of each day."""
        parts = [cls(list(panel.cells), panel.kpis, panel_features(panel, hours)) for panel in pieces]
        cells = [cell for part in parts for cell in part.cells]
        return cls(cells, parts[0].kpis, np.concatenate([part.values for part in parts]))


class Clusters(NamedTuple):
    centres: Centres  # from calm to volatile
    scores: dict[str, float]  # of how well they part the cells


class _Row(NamedTuple):
    """The features of one cell's KPI, and the table that gave them."""

    values: Floats
    path: Path


def _holds_features(source: Source) -> bool:
    if isinstance(source, Panel):
        return False
    try:
        next(stream_records(source, _COLUMNS, 1))
    except FileError:
        return False
    return True


def _read_rows(tables: Sequence[Source], options: ReadOptions) -> dict[tuple[str, str], _Row]:
    """The wanted rows by cell and KPI. Where --on-conflict allows it, a later table replaces an earlier one's row."""
    rows: dict[tuple[str, str], _Row] = {}
    spellings: dict[str, str] = {}  # boxes may spell one KPI differently, and the first spelling holds
    for table in tables:
        records = read_records(table, _COLUMNS)
        path = table if isinstance(table, Path) else Path("frame")
        values = np.stack([records.numbers(name, gaps=True, small=True) for name in FEATURES], axis=1)
        for index, (cell, spelling) in enumerate(zip(records.names("cell"), records.names("kpi"), strict=True)):
            if not options.keeps(cell) or not options.wants(spelling):
                continue
            kpi = spellings.setdefault(key(spelling), spelling)
            earlier = rows.get((cell, kpi))
            must_agree = options.on_conflict == "error"
            if earlier and must_agree and not np.array_equal(earlier.values, values[index], equal_nan=True):
                problem = f"cell {cell} has other features for {kpi} in {earlier.path}"
                raise records.fail(index, f"{problem}. Pass --on-conflict newest to let the file modified last win.")
            rows[cell, kpi] = _Row(values[index], path)
    return rows


def _from_tdc(tables: Sequence[Source], options: ReadOptions) -> Features:
    rows = _read_rows(tables, options)
    cells = sorted({cell for cell, _ in rows})
    kpis = tuple(dict.fromkeys(kpi for _, kpi in rows))
    missing = [name for name in options.kpi if key(name) not in map(key, kpis)]
    if missing:
        raise CelltideError(f"the features hold no KPI {listed(missing)}.")
    values = np.full((len(cells), len(kpis), len(FEATURES)), np.nan, np.float32)
    for cell_index, cell in enumerate(cells):
        for kpi_index, kpi in enumerate(kpis):
            if (cell, kpi) in rows:
                values[cell_index, kpi_index] = rows[cell, kpi].values
    return Features(cells, kpis, values)


def read_features(paths: Sequence[Source], options: ReadOptions, hours: tuple[int, int] | None) -> Features:
    """The features of data, or those in the tables that `tdc` gave. `paths` may also hold Panels and frames."""
    files = find_files(path for path in paths if isinstance(path, Path))
    in_memory = [source for source in paths if not isinstance(source, Path)]
    if not _holds_features([*files, *in_memory][0]):
        return Features.of(read_pieces(paths, options), hours)
    oldest_first = sorted(files, key=lambda path: (path.stat().st_mtime_ns, path))
    return _from_tdc([*oldest_first, *in_memory], options)


def _points(features: Features) -> Floats:
    """A row for each cell that has all its features. The rows are sorted, so that the cells' order changes nothing."""
    points = features.values.reshape(len(features.cells), len(features.kpis) * len(FEATURES)).astype(np.float64)
    points = points[~np.isnan(points).any(axis=1)]
    return points[np.lexsort(points.T)] if len(points) else points


def _scores(points: Floats, labels: Ints) -> dict[str, float]:
    metrics = require("sklearn.metrics")
    random_points = np.random.default_rng(0).permutation(len(points))[:SILHOUETTE_CELLS]
    _, first_of_each_cluster = np.unique(labels, return_index=True)
    sample = np.union1d(random_points, first_of_each_cluster)  # so that the smallest cluster is in it too
    return {
        "silhouette": metrics.silhouette_score(points[sample], labels[sample]),
        "davies_bouldin": metrics.davies_bouldin_score(points, labels),
        "calinski_harabasz": metrics.calinski_harabasz_score(points, labels),
    }


def cluster(features: Features, count: int, hours: tuple[int, int] | None = None) -> Clusters:
    """Finds `count` centres. `hours` are those that the features were taken over, which the centres record."""
    k_means = require("sklearn.cluster").KMeans(count, n_init=_KMEANS_STARTS, random_state=0)
    points = _points(features)
    distinct = len(np.unique(points, axis=0))
    if distinct < count or len(points) <= count:
        problem = f"{len(points)} cells have features for every KPI, and {distinct} of them differ"
        raise CelltideError(f"{problem}: too few for {count} clusters. Lower -k, or pick fewer KPIs with --kpi.")
    k_means.fit(points)
    centres = k_means.cluster_centers_.reshape(count, len(features.kpis), len(FEATURES))
    volatility = centres[:, :, 0].mean(axis=1)  # the first feature is the usual change from step to step
    return Clusters(Centres(features.kpis, hours, centres[np.argsort(volatility)]), _scores(points, k_means.labels_))
