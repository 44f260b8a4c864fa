"""The metrics of the service and of its models. Every figure is read from the worker when it is asked for."""

import time
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.parser import text_string_to_metric_families
from prometheus_client.registry import Collector

from celltide.service.answers import Answers
from celltide.service.cell_metrics import cell_metrics, steps_within
from celltide.service.old_keywords import also_takes_hub
from celltide.service.worker import Worker

Samples = Iterable[tuple[Sequence[str], float]]  # each series' label values, and its value
_LATENCY_BUCKETS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5)  # seconds


class Instruments(NamedTuple):
    registry: CollectorRegistry
    latency: Histogram  # in that registry; requests are timed with it


@also_takes_hub
def registry_for(worker: Worker, with_cells: bool = True) -> Instruments:
    """Returns a registry of the worker's metrics. /metrics leaves the cells' out of it, and streams them itself."""
    registry = CollectorRegistry()
    registry.register(_WorkerCollector(worker, with_cells))
    ProcessCollector(registry=registry)
    latency = Histogram(
        "celltide_request_seconds",
        "Time to answer a request.",
        ["route", "status"],
        registry=registry,
        buckets=_LATENCY_BUCKETS,
    )
    return Instruments(registry, latency)


class _WorkerCollector(Collector):
    def __init__(self, worker: Worker, with_cells: bool) -> None:
        self._worker = worker
        self._with_cells = with_cells

    def collect(self) -> Iterator[Metric]:
        worker = self._worker
        all_answers = worker.answers
        by_model = {name: [answers for answers in all_answers if answers.name == name] for name in worker.names}
        yield from _of_service(worker)
        yield from _of_bundles(worker)
        yield from _of_data(by_model)
        yield _cell_counts(by_model)
        yield _running_errors(by_model)
        yield from _of_bands(all_answers, worker.policy.coverage)
        yield from _of_congestion(all_answers)
        if self._with_cells:
            text = b"".join(cell_metrics(all_answers, worker.policy.max_series)).decode()
            yield from text_string_to_metric_families(text)


def _family(name: str, help_text: str, labels: Sequence[str], samples: Samples) -> Metric:
    family_type = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = family_type(f"celltide_{name}", help_text, labels=labels)
    for label_values, value in samples:
        family.add_metric(label_values, float(value))
    return family


def _single(name: str, help_text: str, value: float) -> Metric:
    return _family(name, help_text, [], [([], value)])


def _by_model(name: str, help_text: str, values: dict[str, float]) -> Metric:
    return _family(name, help_text, ["model"], [([model], value) for model, value in values.items()])


def _of_service(worker: Worker) -> Iterator[Metric]:
    file_counts = [([result], count) for result, count in worker.intake.counts.items()]
    yield _family("files_total", "Files and posts read, refused and ignored.", ["result"], file_counts)
    yield _single("posts_waiting", "Posts that are on disk, and have yet to be read.", len(worker.inbox))
    yield _single("faults_total", "Rounds of work that failed, as on a full disk.", worker.faults)
    is_failing = worker.failing or not worker.folder.whole
    yield _single("failing", "1 while files cannot be listed, stored or forecast.", is_failing)
    yield _single("damaged_states", "Damaged state files that lie set aside.", worker.damaged_states)
    unmatched_count = len(worker.name_check.unmatched_patterns)
    yield _single("keep_awake_unmatched", "Patterns of --keep-awake that fit no cell.", unmatched_count)
    has_limits = worker.policy.above is not None
    yield _single("above_is_set", "0 if congestion is measured against each cell's own peaks.", has_limits)
    yield _single("state_bytes", "The size of the state.", worker.state_bytes)
    yield _single("refresh_seconds", "How long the last forecast of all cells took.", worker.refresh_seconds)
    steps = steps_within(worker.policy.max_series, worker.answers)
    yield _single("steps_in_metrics", "How many steps ahead the forecasts here reach, within --max-series.", steps)


def _of_bundles(worker: Worker) -> Iterator[Metric]:
    models = [
        ([name, model.manifest.model, model.fingerprint, model.engine, model.precision], 1)
        for name, model in worker.models.items()
    ]
    yield _family("model_info", "The models in service.", ["model", "kind", "hash", "engine", "precision"], models)
    yield _by_model(
        "bundle_refused",
        "1 while the bundle file is bad and an older model serves.",
        {slot.name: slot.refused for slot in worker.slots},
    )
    yield _by_model(
        "bundle_refusals_total", "Bundle files that were refused.", {slot.name: slot.refusals for slot in worker.slots}
    )
    yield _by_model(
        "model_swaps_total",
        "New models that were taken into service.",
        {slot.name: slot.swaps for slot in worker.slots},
    )


def _of_data(by_model: dict[str, list[Answers]]) -> Iterator[Metric]:
    """A model with several KPIs has answers for each. It gets the oldest one's age, and the longest step."""
    has_data: dict[str, float] = {}
    ages: dict[str, float] = {}
    steps: dict[str, float] = {}
    for model, model_answers in by_model.items():
        has_data[model] = bool(model_answers)
        if model_answers:
            ages[model] = time.time() - min(answers.newest for answers in model_answers)
            steps[model] = max(answers.step for answers in model_answers)
    yield _by_model("has_data", "0 while no file has held the model's KPI.", has_data)
    yield _by_model("data_age_seconds", "Since the end of the newest interval.", ages)
    yield _by_model("step_seconds", "The data's step.", steps)


def _cell_counts(by_model: dict[str, list[Answers]]) -> Metric:
    """The counts are summed over a model's KPIs."""
    samples = []
    for model, model_answers in by_model.items():
        if model_answers:
            known = sum(len(answers.cells) for answers in model_answers)
            stale = sum(int(answers.stale.sum()) for answers in model_answers)
            unknown = sum(answers.unknown for answers in model_answers)
            samples += [([model, "fresh"], known - stale), ([model, "stale"], stale), ([model, "unknown"], unknown)]
    return _family("cells", "Cells by state.", ["model", "state"], samples)


def _of_bands(all_answers: Sequence[Answers], stated_coverage: float) -> Iterator[Metric]:
    """Both metrics have the same labels, so that a rule can compare them."""
    labels = ["model", "kpi"]
    held = [([each.name, each.kpi], each.band_coverage) for each in all_answers if each.band_coverage is not None]
    stated = [(label_values, stated_coverage) for label_values, _ in held]
    yield _family("band_coverage", "The share of the last day's readings that lay in their band.", labels, held)
    yield _family("band_stated_coverage", "The share that the band is to hold: --coverage.", labels, stated)


def _of_congestion(all_answers: Sequence[Answers]) -> Iterator[Metric]:
    horizons = []
    pending_counts = []
    for answers in all_answers:
        if answers.congestion_seconds:
            horizons.append(([answers.name, answers.kpi], answers.congestion_seconds))
            pending_counts.append(([answers.name, answers.kpi], answers.congestion_pending))
    labels = ["model", "kpi"]
    yield _family("congestion_horizon_seconds", "How far ahead the chance of congestion looks.", labels, horizons)
    yield _family("congestion_pending", "Cells whose congestion lags behind their readings.", labels, pending_counts)


def _running_errors(by_model: dict[str, list[Answers]]) -> Metric:
    """The errors are averaged over a model's KPIs."""
    errors: dict[tuple[str, str], list[float]] = {}
    for model, model_answers in by_model.items():
        for answers in model_answers:
            for method, error in answers.errors.items():
                errors.setdefault((model, method), []).append(error)
    means = [(labels, sum(by_kpi) / len(by_kpi)) for labels, by_kpi in errors.items()]
    return _family("running_nmae", "The last day's error, in deviations of the window.", ["model", "method"], means)
