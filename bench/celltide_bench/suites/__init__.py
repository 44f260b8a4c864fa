"""Each suite is a module whose `run(settings)` gives tables by name."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

Tables = dict[str, list[dict[str, Any]]]

# The name that --suite takes, and its module within celltide_bench.
SUITES = {
    "latency": "suites.latency",
    "tdc": "suites.tdc",
    "command": "suites.command",
    "threads": "suites.threads",
    "kernels": "suites.kernels",
    "c": "suites.from_c",
    "instructions": "suites.instructions",
    "readers": "suites.readers",
    "graphs": "suites.graphs",
    "neuralforecast": "suites.neuralforecast",
    "service": "suites.service",
    "service-year": "suites.service_year",
    "watch": "suites.watch",
    "watch-year": "suites.watch_year",
    "scale": "suites.scale",
    "accuracy": "accuracy.forecasts",
    "chronos": "accuracy.foundation",
    "odd-days": "accuracy.odd_days",
    "graph-accuracy": "accuracy.graphs",
    "decisions": "accuracy.decisions",
    "risks": "accuracy.risks",
    "peaks": "accuracy.peaks",
    "departures": "accuracy.departures",
}


@dataclass(frozen=True)
class Settings:
    """The flags of `celltide bench`."""

    bundles: list[Path]
    work: Path  # for what a suite makes
    cells: list[int] | None = None  # None: the suite's own
    engine: str | None = None
    precision: str | None = None
    threads: int = 1
    max_cells: int | None = None
    checkpoints: tuple[Path, ...] = ()
    seconds: float = 0.3  # for each contender at each number of cells
    data: Path | None = None  # the folder of real sets
    jobs: int = 1  # models to train at once
    horizon: str | None = None
    peers: tuple[str, ...] = ("onnxruntime", "openvino")
