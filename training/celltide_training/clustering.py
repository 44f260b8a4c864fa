"""k-means on TDC features, from data or from what `celltide tdc` printed on many boxes (docs/decisions.md)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from celltide.arrays import Floats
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
_COLUMNS = dict.fromkeys(TDC, ())


@dataclass(frozen=True, eq=False)
class Features:
    cells: list[str]
    kpis: tuple[str, ...]
    values: Floats  # (cells, KPI, 3)

    @classmethod
    def of(cls, pieces: Iterable[Panel], hours: tuple[int, int] | None = None) -> "Features":
        parts = [(panel.cells, panel.kpis, panel_features(panel, hours)) for panel in pieces]
        return cls([cell for part in parts for cell in part[0]], parts[0][1], np.concatenate([p[2] for p in parts]))


def _holds_features(path: Source) -> bool:
    if isinstance(path, Panel):
        return False
    try:
        next(stream_records(path, _COLUMNS, 1))
    except FileError:
        return False
    return True


def _from_tdc(tables: Sequence[Source], options: ReadOptions) -> Features:
    found: dict[tuple[str, str], tuple[Floats, Path]] = {}
    spellings: dict[str, str] = {}  # boxes may spell one KPI differently
    for table in tables:
        records = read_records(table, _COLUMNS)
        path = table if isinstance(table, Path) else Path("frame")
        values = np.stack([records.numbers(name, gaps=True, small=True) for name in FEATURES], axis=1)
        for row, (cell, kpi) in enumerate(zip(records.names("cell"), records.names("kpi"), strict=True)):
            if not options.keeps(cell) or not options.wants(kpi):
                continue
            kpi = spellings.setdefault(key(kpi), kpi)
            before, other = found.get((cell, kpi), (values[row], path))
            if options.on_conflict == "error" and not np.array_equal(before, values[row], equal_nan=True):
                problem = f"cell {cell} has other features for {kpi} in {other}"
                raise records.fail(row, f"{problem}. Pass --on-conflict newest to let the file modified last win.")
            found[cell, kpi] = values[row], path
    cells, kpis = sorted({cell for cell, _ in found}), tuple(dict.fromkeys(kpi for _, kpi in found))
    if missing := [name for name in options.kpi if key(name) not in map(key, kpis)]:
        raise CelltideError(f"the features hold no KPI {listed(missing)}.")
    gap = np.full(len(FEATURES), np.nan), Path()
    features = np.array([found.get((cell, kpi), gap)[0] for cell in cells for kpi in kpis], np.float32)
    return Features(cells, kpis, features.reshape(len(cells), len(kpis), len(FEATURES)))


def read_features(paths: Sequence[Source], options: ReadOptions, hours: tuple[int, int] | None) -> Features:
    """The features of data, or those in the tables that `tdc` gave. `paths` may also hold Panels and frames."""
    files = find_files(path for path in paths if isinstance(path, Path))
    in_memory = [source for source in paths if not isinstance(source, Path)]
    if not _holds_features([*files, *in_memory][0]):
        return Features.of(read_pieces(paths, options), hours)
    oldest_first = sorted(files, key=lambda path: (path.stat().st_mtime_ns, path))
    return _from_tdc([*oldest_first, *in_memory], options)


def cluster(features: Features, count: int, hours: tuple[int, int] | None = None) -> tuple[Centres, dict[str, float]]:
    """Centres from calm to volatile, and how well they part the cells."""
    metrics = require("sklearn.metrics")
    points = features.values.reshape(len(features.cells), 3 * len(features.kpis)).astype(np.float64)
    points = points[~np.isnan(points).any(axis=1)]
    points = points[np.lexsort(points.T)] if len(points) else points  # so that the cells' order changes nothing
    distinct = len(np.unique(points, axis=0))
    if distinct < count or len(points) <= count:
        problem = f"{len(points)} cells have features for every KPI, and {distinct} of them differ"
        raise CelltideError(f"{problem}: too few for {count} clusters. Lower -k, or pick fewer KPIs with --kpi.")
    means = require("sklearn.cluster").KMeans(count, n_init=10, random_state=0).fit(points)
    centres = means.cluster_centers_.reshape(count, len(features.kpis), len(FEATURES))
    # Every cluster's first cell is in the sample, however small the cluster.
    firsts = np.unique(means.labels_, return_index=True)[1]
    sample = np.union1d(np.random.default_rng(0).permutation(len(points))[:SILHOUETTE_CELLS], firsts)
    scores = {
        "silhouette": metrics.silhouette_score(points[sample], means.labels_[sample]),
        "davies_bouldin": metrics.davies_bouldin_score(points, means.labels_),
        "calinski_harabasz": metrics.calinski_harabasz_score(points, means.labels_),
    }
    return Centres(features.kpis, hours, centres[np.argsort(centres[:, :, 0].mean(axis=1))]), scores
