"""What Prometheus scrapes. Every figure is read from the worker when it is asked for."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from prometheus_client import CollectorRegistry, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from celltide.service.answers import Answers
from celltide.service.old_keywords import also_takes_hub
from celltide.service.worker import Worker

Samples = Iterable[tuple[Sequence[str], float]]
MAX_STEPS = 288  # of a forecast that become series
_GAUGES = {
    "forecast": "In KPI units. A stale cell has none.",
    "chance": "The highest chance, within the horizon, of reaching --above.",
    "idle": "1 if the cell may sleep in its next idle window.",
    "idle_confidence": "The chance that the cell has an idle window.",
}
_BUCKETS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5)


def _family(name: str, about: str, labels: Sequence[str], samples: Samples | float) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"celltide_{name}", about, labels=labels)
    for values, value in [((), samples)] if isinstance(samples, int | float) else samples:
        family.add_metric(values, float(value))
    return family


def _of_models(answers: dict[str, list[Answers]]) -> Iterator[Metric]:
    """Over all of a model's KPIs."""
    yield _family(
        "has_data",
        "0 while no file has held the model's KPI.",
        ["model"],
        (((name,), bool(own)) for name, own in answers.items()),
    )
    served = {name: own for name, own in answers.items() if own}
    ages = (((name,), time.time() - min(own.newest for own in each)) for name, each in served.items())
    yield _family("data_age_seconds", "Since the end of the newest interval.", ["model"], ages)
    yield _family(
        "step_seconds",
        "The data's step.",
        ["model"],
        (((name,), max(own.step for own in each)) for name, each in served.items()),
    )
    cells, errors = Counter[tuple[str, str]](), defaultdict[tuple[str, str], list[float]](list)
    for own in (own for each in served.values() for own in each):
        cells.update(
            {
                (own.name, "fresh"): int((~own.stale).sum()),
                (own.name, "stale"): int(own.stale.sum()),
                (own.name, "unknown"): own.unknown,
            }
        )
        for method, error in own.errors.items():
            errors[own.name, method].append(error)
    yield _family("cells", "Cells by state.", ["model", "state"], cells.items())
    means = ((labels, sum(each) / len(each)) for labels, each in errors.items())
    yield _family("running_nmae", "The last day's error, in deviations of the window.", ["model", "method"], means)


def _of_cells(answers: list[Answers]) -> Iterator[Metric]:
    for name, about in _GAUGES.items():
        samples = (
            ((own.name, own.kpi, own.cells[at[0]], *(str(step + 1) for step in at[1:])), float(values[tuple(at)]))
            for own in answers
            if (values := own.gauges.get(name)) is not None
            for at in np.argwhere(~np.isnan(values[:, :MAX_STEPS] if values.ndim > 1 else values)).tolist()
        )
        yield _family(name, about, ["model", "kpi", "cell", *["step"] * (name == "forecast")], samples)
    spells = (((own.name, own.kpi, *spell), 1) for own in answers for spell in dict.fromkeys(own.unusual))
    yield _family("unusual", "1 while a cell is in a spell of this kind.", ["model", "kpi", "cell", "kind"], spells)


class _WorkerCollector(Collector):
    def __init__(self, worker: Worker) -> None:
        self._worker = worker

    def collect(self) -> Iterator[Metric]:
        worker, answers = self._worker, self._worker.answers
        counts = (((result,), count) for result, count in worker.intake.counts.items())
        yield _family("files_total", "Files read, refused and ignored.", ["result"], counts)
        yield _family("faults_total", "Rounds of work that failed, as on a full disk.", [], worker.faults)
        yield _family(
            "failing",
            "1 while files cannot be listed, stored or forecast.",
            [],
            worker.failing or not worker.folder.whole,
        )
        yield _family("damaged_states", "Damaged state files that lie set aside.", [], worker.damaged_states)
        unmatched = len(worker.name_check.unmatched_patterns)
        yield _family("keep_awake_unmatched", "Patterns of --keep-awake that fit no cell.", [], unmatched)
        yield _family("state_bytes", "The size of the state.", [], worker.state_bytes)
        yield _family("refresh_seconds", "How long the last forecast of all cells took.", [], worker.refresh_seconds)

        models = [((n, m.manifest.model, m.fingerprint, m.engine, m.precision), 1) for n, m in worker.models.items()]
        yield _family("model_info", "The models in service.", ["model", "kind", "hash", "engine", "precision"], models)
        for name, field, about in (
            ("bundle_refused", "refused", "1 while the bundle file is bad and an older model serves."),
            ("bundle_refusals_total", "refusals", "Bundle files that were refused."),
            ("model_swaps_total", "swaps", "New models that were taken into service."),
        ):
            yield _family(name, about, ["model"], (((slot.name,), getattr(slot, field)) for slot in worker.slots))

        yield from _of_models({name: [own for own in answers if own.name == name] for name in worker.names})
        yield from _of_cells(answers)


@also_takes_hub
def registry_for(worker: Worker) -> tuple[CollectorRegistry, Histogram]:
    """The registry, and the histogram in it that requests are timed with."""
    registry = CollectorRegistry()
    registry.register(_WorkerCollector(worker))
    ProcessCollector(registry=registry)
    about = "Time to answer a request."
    return registry, Histogram(
        "celltide_request_seconds", about, ["route", "status"], registry=registry, buckets=_BUCKETS
    )
