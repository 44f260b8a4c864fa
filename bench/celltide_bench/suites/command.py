"""`celltide forecast` from start to end, on 15 days of 15 cells."""

from dataclasses import replace

from celltide.data.writing import write_tidy
from celltide_bench.inputs import opened
from celltide_bench.processes import typical
from celltide_bench.suites import Settings, Tables
from celltide_training.simulation.network import simulate
from celltide_training.simulation.scenario import Scenario


def run(settings: Settings) -> Tables:
    data = settings.work / "site.csv"
    rows = []
    for path in settings.bundles:
        task = opened(path).manifest.task
        for cells in settings.cells or [15]:
            panel = simulate(Scenario(cells, 15, task.step))
            write_tidy(data, replace(panel, kpis=task.kpis[:1] or ("traffic",)))
            usage = typical("-m", "celltide", "forecast", data, "--bundle", path, times=5)
            rows.append({"bundle": path.name, "cells": cells, "seconds": usage.seconds, "peak_mb": usage.peak_mb})
    return {"command": rows}
