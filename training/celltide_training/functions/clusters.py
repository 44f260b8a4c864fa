"""From data to each cell's cluster."""

from typing import Any, NamedTuple

import numpy as np

from celltide.api.checks import Range, checked_hours
from celltide.api.outputs import refuse_to_replace, tables_among
from celltide.api.reading import options_of
from celltide.arrays import Ints
from celltide.data.columns import Coded, Columns
from celltide.data.readers.in_memory import as_sources
from celltide.data.writing import check_writable
from celltide.decisions.clusters import UNLABELLED, Centres
from celltide.errors import as_path, listed, log
from celltide_training import clustering

CLUSTERS = Range(int, 2, 100)


class Clustering(NamedTuple):
    cells: list[str]
    labels: Ints  # each cell's cluster, or UNLABELLED
    centres: Centres
    sizes: Ints  # how many cells each cluster has
    scores: dict[str, float]  # how well the clusters are parted

    def columns(self) -> Columns:
        """The table `cell,cluster`."""
        return {"cell": Coded.of(self.cells), "cluster": np.where(self.labels == UNLABELLED, np.nan, self.labels)}


def cluster(data: Any, *, k: int, hours: object = None, centres: object = None, **reading: Any) -> Clustering:
    """Finds `k` clusters, and saves their centres if `centres` names a file."""
    count = CLUSTERS.checked("k", k)
    daily_hours = checked_hours(hours)
    sources = as_sources(data)
    centres_path = None if centres is None else as_path(centres, "centres")
    if centres_path:
        check_writable(centres_path)
        refuse_to_replace({"--centres": centres_path}, [sources, tables_among(reading)])

    features = clustering.read_features(sources, options_of(sources, reading), daily_hours)
    fitted_centres, scores = clustering.cluster(features, count, daily_hours)
    labels = fitted_centres.label(features.values)
    sizes = np.bincount(labels[labels != UNLABELLED], minlength=count)
    if centres_path:
        fitted_centres.save(centres_path)
    result = Clustering(features.cells, labels, fitted_centres, sizes, scores)
    _log_summary(result)
    return result


def _log_summary(result: Clustering) -> None:
    log.info("cells from calm to volatile: %s.", ", ".join(f"{size:,}" for size in result.sizes))
    log.info(
        "silhouette %.3f, Davies-Bouldin %.3f, Calinski-Harabasz %.1f.",
        result.scores["silhouette"],
        result.scores["davies_bouldin"],
        result.scores["calinski_harabasz"],
    )
    unlabelled = [cell for cell, label in zip(result.cells, result.labels, strict=True) if label == UNLABELLED]
    if unlabelled:
        log.warning("warning: too few measurements of some KPI, so no cluster, for %s.", listed(unlabelled))
