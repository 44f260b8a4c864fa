"""The starter beside Chronos-2, a foundation model of 120 million parameters: error, time and memory."""

import hashlib
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from celltide.arrays import Floats, Ints
from celltide.errors import log
from celltide_bench.accuracy.samples import Sample
from celltide_bench.accuracy.trials import Split
from celltide_bench.processes import Usage, python
from celltide_bench.suites import Settings, Tables
from celltide_training.simulation.network import simulate
from celltide_training.simulation.scenario import Scenario

CHINA = Split("china", "2021-09-18T00:00:00Z", 24)
WINTER = Split("winter", "2013-12-16T00:00:00Z", 24)
# Each set, with its KPI where it has several.
ROWS = (
    (CHINA, "dl_mb"),
    (CHINA, "dl_prb_pct"),
    (CHINA, "users"),
    (Split("nanjing", "2021-01-22T00:00:00Z", 24), None),
    (WINTER, None),
    (Split("milan", "2013-11-23T23:00:00Z", 144), None),
    (Split("growth", "2020-05-01T00:00:00Z", 168), None),
    (Split("rangpur", "2021-09-01T00:00:00Z", 28), None),
    (Split("daily", "2020-01-01T00:00:00Z", 28), None),
)
_TIMED_CELLS = (1, 12)
_TIMED_CALLS = 5
_TIMED = Scenario(cells=max(_TIMED_CELLS), days=14, step=900)  # the starter's window, for a day ahead
_DAY_AHEAD = 96


def _run_peer(values: Floats, starts: Ints, horizon: int, out: Path) -> Usage:
    sample_file = out.with_suffix(".npz")
    np.savez(sample_file, values=values, starts=starts, horizon=horizon)
    return python("-m", "celltide_bench.accuracy.chronos_peer", sample_file, out)


def _peer_forecasts(sample: Sample, folder: Path) -> Floats | None:
    """Kept from an earlier run, as a set takes minutes. None if there are none, and Chronos-2 is not installed."""
    digest = hashlib.sha256(sample.values.tobytes() + sample.starts.tobytes() + f"{sample.horizon} False".encode())
    kept = folder / f"{digest.hexdigest()[:16]}.npy"
    if not kept.exists() and find_spec("chronos"):
        _run_peer(sample.values, sample.starts, sample.horizon, kept)
    return np.load(kept) if kept.exists() else None


def _error_row(split: Split, kpi: str | None, settings: Settings, folder: Path) -> dict[str, Any]:
    sample = Sample.of(split, kpi, settings)
    starter = sample.scores(sample.forecasts(sample.starter()))
    row: dict[str, Any] = {"set": f"{split.name} {kpi or ''}".strip(), "steps": split.horizon, **starter._asdict()}
    peer_forecasts = _peer_forecasts(sample, folder)
    if peer_forecasts is not None:
        peer = sample.scores(peer_forecasts)
        row |= {f"chronos_{name}": score for name, score in peer._asdict().items()}
        row |= {"nmae_ratio": starter.nmae / peer.nmae, "band_loss_ratio": starter.band_loss / peer.band_loss}
    return row


def _cost_row(cells: int, folder: Path) -> dict[str, Any]:
    """Chronos-2's time and memory for a day ahead at 15 minutes. The suite `latency` has ours."""
    values = simulate(_TIMED).series()[:cells]
    usage = _run_peer(values, np.full(_TIMED_CALLS, values.shape[1]), _DAY_AHEAD, folder / "timed.npy")
    return {"cells": cells, "ms": 1e3 * float(usage.output.split()[-1]), "peak_mb": usage.peak_mb}


def run(settings: Settings) -> Tables:
    folder = settings.work / "chronos"
    folder.mkdir(parents=True, exist_ok=True)
    tables = {"starter_and_chronos": [_error_row(split, kpi, settings, folder) for split, kpi in ROWS]}
    if find_spec("chronos"):
        tables["chronos_cost"] = [_cost_row(cells, folder) for cells in _TIMED_CELLS]
    else:
        log.warning("warning: the 'chronos' extra is not installed, so Chronos-2 is not run.")
    return tables
