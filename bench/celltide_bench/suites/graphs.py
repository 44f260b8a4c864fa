"""One forecast of each graph model on a simulated network. Weights do not change speed, so it trains briefly."""

import itertools
from dataclasses import replace
from pathlib import Path

from celltide_bench.processes import celltide
from celltide_bench.suites import Settings, Tables
from celltide_bench.suites.latency import measure

_MODELS = {"tgcn": ["--horizon", "6", "--idle-below", "20"], "gtcn": [], "amf-stgcn": [], "auto": []}
_TRAINING_CELLS = 60  # for the models that then take any number of cells
_SHOWN = ("model", "precision", "cells", "p50_us", "times_onnxruntime", "peak_mb")


def _bundle(model: str, cells: int, work: Path) -> Path:
    """A model that was trained on so many simulated cells. It is kept in the work folder."""
    bundle = work / f"{model}-{cells}.ctide"
    if bundle.exists():
        return bundle
    data = work / f"network-{cells}.parquet"
    sites = data.with_suffix(".sites")
    graph = data.with_suffix(".graph")
    checkpoint = data.with_suffix(".ckpt")
    celltide("simulate", "--out", data, "--cells", cells, "--days", 9, "--sites", sites)
    celltide("graph", "--sites", sites, "--out", graph)
    briefly = ["--steps", 2, "--last-pass", 0, "--validation", 0.01]
    celltide("train", data, "--model", model, "--graph", graph, *briefly, "--out", checkpoint, *_MODELS[model])
    celltide("export", checkpoint, "--out", bundle)
    return bundle


def run(settings: Settings) -> Tables:
    rows = []
    for model, cells in itertools.product(_MODELS, settings.cells or [12, 1000, 10_000]):
        bundle = _bundle(model, cells if model == "amf-stgcn" else _TRAINING_CELLS, settings.work)
        latencies = measure(bundle, replace(settings, cells=[cells], peers=("onnxruntime",)))
        default_engine = latencies[0]
        peer_mb = min((row["peak_mb"] for row in latencies if row["engine"] == "onnxruntime"), default=None)
        rows.append({name: default_engine[name] for name in _SHOWN} | {"onnxruntime_mb": peer_mb})
    return {"graphs": rows}
