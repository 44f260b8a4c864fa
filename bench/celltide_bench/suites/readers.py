"""Tidy CSV beside pandas, and counter files beside a bare pass of expat."""

from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from xml.parsers import expat

import numpy as np

import celltide
from celltide.data.writing import write_tidy
from celltide_bench.peers import Call
from celltide_bench.processes import python
from celltide_bench.suites import Settings, Tables
from celltide_bench.timing import medians
from celltide_training.simulation.files import write_counters
from celltide_training.simulation.network import simulate
from celltide_training.simulation.scenario import Scenario

STEPS = 2000
_STEPS_IN_A_DAY = 96  # of the simulator
# Each prints the seconds that reading took, without the imports.
_TIMED = "import sys, time, {0}; began = time.perf_counter(); {1}; print(time.perf_counter() - began)"
_READERS = {
    "celltide": _TIMED.format("celltide; from celltide import read", "read(sys.argv[1])"),
    "pandas": _TIMED.format(
        "pandas", "pandas.read_csv(sys.argv[1]).pivot(index='time', columns='cell', values='traffic')"
    ),
}
# A distinguished name holds commas, so a CSV file quotes it.
_CELL_NAMES = {"plain": "{0}", "quoted": "SubNetwork=North,MeContext={0:.4},ManagedElement=1,EUtranCellFDD={0}"}
# (cells, counters, files): a node's files with all its counters, and a hub's with a few.
_FOLDERS = ((12, 400, 96), (500, 8, 96))


def _bare_pass(folder: Path) -> None:
    """Parses every file with handlers that do nothing, which no reader in Python can beat."""
    for path in folder.iterdir():
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler = lambda tag, attributes: None
        parser.EndElementHandler = lambda tag: None
        parser.CharacterDataHandler = lambda text: None
        parser.Parse(path.read_bytes(), True)


def _beside_pandas(job: str, our_words: list[object], pandas_code: str, pandas_file: Path) -> dict[str, Any]:
    """Ours from the start of Python to its end, beside pandas' part of the job alone, and its whole process."""
    our_runs = []
    pandas_runs = []
    for _ in range(5):
        our_runs.append(python("-m", "celltide", *our_words))
        pandas_runs.append(python("-c", pandas_code, pandas_file))
    return {
        "job": job,
        "celltide_seconds": np.median([usage.seconds for usage in our_runs]),
        "pandas_seconds": np.median([float(usage.output) for usage in pandas_runs]),
        "pandas_process_seconds": np.median([usage.seconds for usage in pandas_runs]),
    }


def _whole_commands(settings: Settings) -> list[dict[str, Any]]:
    data = settings.work / "million.csv"
    out = settings.work / "week.csv"
    write_tidy(data, simulate(Scenario(1000, 1000 / _STEPS_IN_A_DAY)))
    forecast: list[object] = ["forecast", data, "--out", out]
    writing = _TIMED.format("pandas; rows = pandas.read_csv(sys.argv[1])", "rows.to_csv(sys.argv[1], index=False)")
    return [
        _beside_pandas("forecast; read_csv and pivot", forecast, _READERS["pandas"], data),
        _beside_pandas("forecast a week; to_csv", [*forecast, "--horizon", "7d"], writing, out),
    ]


def _tidy_rows(cells: int, naming: str, settings: Settings) -> list[dict[str, Any]]:
    path = settings.work / f"tidy-{cells}-{naming}.csv"
    if not path.exists():
        panel = simulate(Scenario(cells, STEPS / _STEPS_IN_A_DAY))
        cell_names = tuple(_CELL_NAMES[naming].format(cell) for cell in panel.cells)
        write_tidy(path, replace(panel, cells=cell_names))
    readers = [name for name in _READERS if find_spec(name)]
    turns = [{name: python("-c", _READERS[name], path) for name in readers} for _ in range(3)]
    rows = []
    for name in readers:
        seconds = np.median([float(turn[name].output) for turn in turns])
        peak_mb = np.median([turn[name].peak_mb for turn in turns])
        rows.append({"reader": name, "rows": cells * STEPS, "names": naming, "seconds": seconds, "peak_mb": peak_mb})
    return rows


def _counter_row(cells: int, counters: int, files: int, settings: Settings) -> dict[str, Any]:
    folder = settings.work / f"counters-{cells}"
    if not folder.exists():
        panel = simulate(Scenario(cells, files / _STEPS_IN_A_DAY))
        names = tuple(f"pmCounter{index}" for index in range(counters))
        write_counters(folder, replace(panel, kpis=names, values=panel.values.repeat(counters, axis=2)))
    calls: dict[str, Call] = {
        "celltide": partial(celltide.read, folder, kpi="pmCounter3"),
        "bare": partial(_bare_pass, folder),
    }
    seconds = medians(calls, seconds=1, turns=5)
    megabytes = sum(path.stat().st_size for path in folder.iterdir()) / 1e6
    return {
        "cells": cells,
        "counters": counters,
        "files": files,
        "mb_per_second": megabytes / seconds["celltide"],
        "share_of_bare_expat": seconds["bare"] / seconds["celltide"],
    }


def run(settings: Settings) -> Tables:
    cell_counts = settings.cells or [500, 5000]
    tidy_rows = _tidy_rows(cell_counts[0], "quoted", settings)
    for cells in cell_counts:
        tidy_rows += _tidy_rows(cells, "plain", settings)
    tables = {
        "tidy_csv": tidy_rows,
        "counter_files": [_counter_row(cells, counters, files, settings) for cells, counters, files in _FOLDERS],
    }
    if find_spec("pandas"):
        tables["whole_commands"] = _whole_commands(settings)
    return tables
