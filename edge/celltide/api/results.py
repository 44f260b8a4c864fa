"""The keys of the results that are dicts. A score that cannot be computed is None. docs/python.md explains each."""

from typing import Any, TypeAlias, TypedDict

Scores: TypeAlias = dict[str, Any]  # one method's scores by name, such as "nmae"


class ClusterError(TypedDict):
    cluster: int
    cells: int
    nmae: float


class KpiEvaluation(TypedDict, total=False):
    """The scores on one KPI. Those of forecasts and those of idle windows have different keys."""

    name: str
    engine: str
    precision: str
    horizon: int
    kpi: str
    cells: int
    model: Scores
    yesterday: Scores
    last_week: Scores

    # Of forecasts
    last_value: Scores
    weeks_median: Scores
    values: int
    values_without_forecast: int
    nmae_by_step: list[float | None]
    nmae_by_hour: list[float | None]
    nmae_by_cluster: list[ClusterError]

    # Of idle windows
    always_idle: Scores
    cases: int
    sleep: Scores

    # With a limit of congestion
    congestion: Scores


class Evaluation(KpiEvaluation, total=False):
    """What `evaluate` gives: the first KPI's scores, and where there are several KPIs, each one's under `kpis`."""

    kpis: list[KpiEvaluation]


class WorseCell(TypedDict):
    cell: str
    old: float
    new: float


class Comparison(TypedDict):
    """What `compare` gives. `old` and `new` are the bundles' nMAE."""

    old: float
    new: float
    worse: bool
    worse_cells: list[WorseCell]
    cells: int
    horizon: int


class Trained(TypedDict, total=False):
    """What `train` gives. Of several workers, all but the first get `finished` alone."""

    finished: bool
    model: str
    parameters: int
    validation: dict[str, Scores]
    members: list[str]
    choice: str
