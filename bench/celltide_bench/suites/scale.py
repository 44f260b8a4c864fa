"""Time and memory of the commands on a folder of Parquet files: 21 days at 15 minutes."""

from celltide.data.times import DAY, format_time
from celltide_bench.processes import celltide
from celltide_bench.suites import Settings, Tables
from celltide_training.simulation.scenario import Scenario

DAYS = 21
TRAINING_STEPS = 1000


def run(settings: Settings) -> Tables:
    rows = []
    since = format_time(Scenario().start + DAYS * DAY - DAY // 4)  # the last six hours
    for cells in settings.cells or [1000, 10_000, 100_000]:
        data = settings.work / f"parquet-{cells}"
        if not data.exists():
            celltide("simulate", "--out", data, "--format", "parquet", "--cells", cells, "--days", DAYS)
        model = ["--bundle", settings.bundles[0]]
        commands: dict[str, list[object]] = {
            "forecast": model,
            "tdc": [],
            "cluster": [],
            "evaluate": [*model, "--since", since],
            "train": ["--steps", TRAINING_STEPS],
        }
        for name, flags in commands.items():
            usage = celltide(name, data, *flags, "--out", settings.work / "result")
            rows.append({"command": name, "cells": cells, "seconds": usage.seconds, "peak_mb": usage.peak_mb})
    return {"scale": rows}
