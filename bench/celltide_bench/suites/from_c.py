"""A forecast timed from C beside the fastest peer, and celltide-edge from start to output."""

import shutil
import subprocess
import time
from pathlib import Path
from typing import Any

import numpy as np

from celltide.data.writing import write_tidy
from celltide_bench.contenders import prepared
from celltide_bench.inputs import opened
from celltide_bench.native_build import edge_program
from celltide_bench.suites import Settings, Tables
from celltide_bench.suites.latency import CELLS, horizon_of, working_peers
from celltide_bench.timing import medians
from celltide_training.simulation.network import simulate
from celltide_training.simulation.scenario import Scenario

_TURNS = 5  # in which our program and the peers alternate
_STARTS = 50  # of the whole program, whose median time counts


def _median_us(program: Path, bundle: Path, cells: int, seconds: float, horizon: str | None) -> float:
    """The time of a forecast, as `celltide-edge bench` measures it."""
    words = [program, "bench", bundle, "--cells", cells, "--seconds", seconds]
    if horizon:
        words += ["--horizon", horizon]
    output = subprocess.run(list(map(str, words)), capture_output=True, text=True, check=True).stdout
    _cells, median_us, _p99_us, _peak_mb = output.split()[-4:]
    return float(median_us)


def _beside_peers(program: Path, path: Path, cells: int, settings: Settings) -> dict[str, Any]:
    """A peer's time includes its call from Python, which for generated C is a tenth of a microsecond or two."""
    bundle = opened(path)
    steps = horizon_of(bundle, settings)
    calls = {peer: prepared(bundle, peer, cells, horizon=steps) for peer in working_peers(path, cells, settings)}
    turn_seconds = settings.seconds / _TURNS
    our_turns = []
    peer_turns = []
    for _ in range(_TURNS):
        our_turns.append(_median_us(program, path, cells, turn_seconds, settings.horizon))
        peer_turns.append(medians(calls, turn_seconds, turns=1))
    our_us = np.median(our_turns)
    peer_us = {peer: 1e6 * np.median([turn[peer] for turn in peer_turns]) for peer in calls}
    row: dict[str, Any] = {"bundle": path.name, "cells": cells, "celltide_us": our_us}
    for name in settings.peers:  # each in its faster precision
        row[name] = min((us for peer, us in peer_us.items() if peer.engine == name), default=None)
    row["times_fastest_peer"] = min(peer_us.values()) / our_us
    return row


def _peak_mb(words: list[str]) -> float | None:
    """A child's peak counts its parent's at the fork, so a program as small as GNU time must start it."""
    if not shutil.which("time"):
        return None
    done = subprocess.run(["time", "-f", "%M", *words], capture_output=True, text=True, check=True)
    return int(done.stderr.split()[-1]) * 1024 / 1e6


def _site(program: Path, settings: Settings) -> dict[str, Any]:
    """The whole program, on 15 days of 12 cells."""
    data = settings.work / "site.csv"
    write_tidy(data, simulate(Scenario(12, 15)))
    words = [str(program), "forecast", str(data)]
    durations = []
    for _ in range(_STARTS):
        began = time.perf_counter()
        subprocess.run(words, capture_output=True, check=True)
        durations.append(time.perf_counter() - began)
    return {
        "file_kb": program.stat().st_size / 1e3,
        "peak_mb": _peak_mb(words),
        "start_to_output_ms": 1e3 * np.median(durations),
    }


def run(settings: Settings) -> Tables:
    program = edge_program(settings.work)
    rows = [
        _beside_peers(program, path, cells, settings) for path in settings.bundles for cells in settings.cells or CELLS
    ]
    return {"from_c": rows, "edge_program": [_site(program, settings)]}
