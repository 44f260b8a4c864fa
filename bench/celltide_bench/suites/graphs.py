"""One forecast of each graph model on a simulated network. Weights do not change speed, so it trains briefly."""

from dataclasses import replace

from celltide_bench.processes import celltide
from celltide_bench.suites import Settings, Tables
from celltide_bench.suites.latency import measure

_MODELS = {"amf-stgcn": [], "gtcn": [], "tgcn": ["--horizon", "6", "--idle-below", "20"]}


def run(settings: Settings) -> Tables:
    rows, counts = [], settings.cells or [1000, 10_000]
    for model, flags in _MODELS.items():
        for cells in counts:
            own = cells if model == "amf-stgcn" else 60  # the others take any number of cells
            data, sites, graph, checkpoint = (
                settings.work / f"network-{own}.{end}" for end in ("parquet", "sites", "graph", "ckpt")
            )
            if not (bundle := settings.work / f"{model}-{own}.ctide").exists():
                celltide("simulate", "--out", data, "--cells", own, "--days", 9, "--sites", sites)
                celltide("graph", "--sites", sites, "--out", graph)
                celltide(
                    "train",
                    data,
                    "--model",
                    model,
                    "--graph",
                    graph,
                    "--steps",
                    2,
                    "--last-pass",
                    0,
                    "--out",
                    checkpoint,
                    *flags,
                )
                celltide("export", checkpoint, "--out", bundle)
            rows += measure(bundle, replace(settings, cells=[cells]))
    return {
        "graphs": [{name: row[name] for name in ("model", "precision", "cells", "p50_us", "peak_mb")} for row in rows]
    }
