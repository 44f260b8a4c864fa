"""What a graph gains: for each graph model, and for the default model; and changing graphs beside a static one."""

import shlex
from dataclasses import replace
from typing import Any

from celltide.errors import log
from celltide_bench.accuracy.trials import MILAN, NANJING, Split, Trial, results
from celltide_bench.processes import celltide
from celltide_bench.suites import Settings, Tables

SPLITS = (NANJING, MILAN)
BIKES = Split("bikeshare", "2014-11-01T00:00:00Z", 2)
# Each model, with its graph as `Trial` takes it.
_MODELS = (("auto", None), ("auto", "correlation"), ("gtcn", "correlation"), ("amf-stgcn", "correlation"))


def _on_an_event_log(settings: Settings) -> list[dict[str, Any]]:
    """GTCN with a changing graph, a static one, and no edges. The log is in the folder `events` beside --data."""
    events = settings.data.parent / "events/bikeshare.csv.gz" if settings.data else None
    if events is None or not events.exists():
        log.warning("warning: there is no events/bikeshare.csv.gz beside --data, so changing graphs are left out.")
        return []
    counts = settings.work / "bikeshare-counts.csv"
    celltide("events", events, "--step", "1h", "--out", counts)
    celltide("convert", counts, "--kpi", "demand", "--out", settings.work / "bikeshare.csv.gz")
    changing = f"--events {shlex.quote(str(events))} --step 1h"
    static = f"{changing} --static --until {BIKES.time}"
    trials = [Trial(BIKES, "gtcn", graph=graph) for graph in (changing, static, "none")]
    outcomes = results(trials, replace(settings, data=settings.work))
    return [{"model": trial.label, "nmae": result["model"]["nmae"]} for trial, result in outcomes.items()]


def run(settings: Settings) -> Tables:
    trials = [Trial(split, model, graph=graph) for model, graph in _MODELS for split in SPLITS]
    rows: dict[str, dict[str, object]] = {}
    for trial, result in results(trials, settings).items():
        row = rows.setdefault(trial.label, {"model": trial.label})
        row[trial.split.label] = result["model"]["nmae"]
        row[f"{trial.split.label}_seconds"] = result["training_seconds"]
    return {"graph_accuracy": list(rows.values()), "changing_graphs": _on_an_event_log(settings)}
