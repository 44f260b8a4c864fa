"""Latency, throughput, memory, cold start and size of each engine and each peer."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from celltide.data.times import steps_in
from celltide.errors import CelltideError, log
from celltide.runtime.bundle import ONNX, PLANS, Bundle
from celltide.runtime.engines.tensorrt import gpu_at_hand
from celltide.runtime.inspection import checkpoint_header
from celltide_bench.contenders import Contender, prepared
from celltide_bench.inputs import has_own_cells, opened
from celltide_bench.peers import PEERS, Call
from celltide_bench.processes import Usage, python
from celltide_bench.suites import Settings, Tables
from celltide_bench.timing import interleaved

CELLS = [1, 12, 1000]
# These convert the model in the measured process, so its memory and its start say nothing of theirs.
_CONVERTING_PEERS = PEERS.keys() - {"onnxruntime", "openvino"}


def _default_contender(bundle: Bundle, settings: Settings) -> Contender:
    """What `celltide.load` would run with these settings."""
    has_plan = PLANS["fp32"] in bundle
    engine = settings.engine or ("native" if has_plan else "onnxruntime")
    precision = bundle.manifest.export["precision"] if has_plan and engine != "onnxruntime" else "fp32"
    return Contender(engine, settings.precision or precision)


def _installed_peers(settings: Settings, precisions: list[str]) -> list[Contender]:
    contenders = []
    for name, peer in PEERS.items():
        if name in settings.peers and find_spec(peer.module):
            offered = [precision for precision in precisions if precision in peer.precisions]
            contenders += [Contender(name, precision, bare=True) for precision in offered]
    return contenders


def _contenders(bundle: Bundle, settings: Settings, checkpoint: Path | None) -> list[Contender]:
    """The default one first. --engine leaves the other engines and the peers out."""
    default = _default_contender(bundle, settings)
    precisions = [settings.precision] if settings.precision else ["int8", "fp32"]
    contenders = [default, *(Contender(default.engine, precision) for precision in precisions)]
    if settings.engine == "tensorrt" or (not settings.engine and gpu_at_hand()):
        gpu_precisions = [settings.precision] if settings.precision else list(ONNX)
        contenders += [Contender("tensorrt", precision) for precision in gpu_precisions]
    if not settings.engine and PLANS["fp32"] in bundle:
        contenders += _installed_peers(settings, precisions)
        if checkpoint:
            contenders.append(Contender("pytorch", "fp32", bare=True))
    return list(dict.fromkeys(contenders))


def _checkpoint_of(bundle: Bundle, checkpoints: tuple[Path, ...]) -> Path | None:
    """The first checkpoint that has the bundle's network."""
    for path in checkpoints:
        header = checkpoint_header(path)
        if header is None:
            raise CelltideError(f"{path} is not a checkpoint.")
        if all(header[name] == bundle.fields[name] for name in ("model", "step", "window", "horizon", "parameters")):
            return path
    return None


def horizon_of(bundle: Bundle, settings: Settings) -> int | None:
    """The steps that --horizon asks for, or None for the bundle's own."""
    return steps_in(settings.horizon, bundle.manifest.task.step) if settings.horizon else None


def _call(bundle: Bundle, contender: Contender, cells: int, settings: Settings, checkpoint: Path | None) -> Call:
    horizon = horizon_of(bundle, settings)
    return prepared(bundle, contender, cells, settings.threads, settings.max_cells, checkpoint, horizon)


def _fresh_runs(
    path: Path, contenders: list[Contender], cells: int, settings: Settings, checkpoint: Path | None
) -> dict[Contender, Usage]:
    """Runs each once in a process of its own. A peer that crashes there is left out, before it can end this one."""
    sizes = [cells, settings.threads, settings.max_cells or 0, horizon_of(opened(path), settings) or 0]
    runs = {}
    for contender in contenders:
        try:
            runs[contender] = python("-m", "celltide_bench.contenders", path, *contender, *sizes, checkpoint)
        except CelltideError:
            if not contender.bare:
                _call(opened(path), contender, cells, settings, None)()  # gives the plain error
                raise
            warning = "warning: %s cannot run %s in %s, so it is left out."
            log.warning(warning, contender.engine, path.name, contender.precision)
    return runs


def working_peers(path: Path, cells: int, settings: Settings) -> list[Contender]:
    """The installed peers that can run this bundle."""
    peers = [contender for contender in _contenders(opened(path), settings, None) if contender.bare]
    return list(_fresh_runs(path, peers, cells, settings, None))


def _file_bytes(bundle: Bundle, contender: Contender, checkpoint: Path | None) -> int:
    if checkpoint and contender.engine == "pytorch":
        return checkpoint.stat().st_size
    members = PLANS if contender.engine == "native" else ONNX
    return bundle.sizes()[members[contender.precision]]


def _rows(bundle: Bundle, cells: int, settings: Settings, checkpoint: Path | None) -> list[dict[str, Any]]:
    contenders = _contenders(bundle, settings, checkpoint)
    fresh_runs = _fresh_runs(bundle.path, contenders, cells, settings, checkpoint)
    calls = {contender: _call(bundle, contender, cells, settings, checkpoint) for contender in fresh_runs}
    durations = interleaved(calls, settings.seconds)
    onnxruntime_medians = [np.median(times) for key, times in durations.items() if key.engine == "onnxruntime"]
    onnxruntime_seconds = min(onnxruntime_medians, default=np.nan)
    rows = []
    for contender, fresh in fresh_runs.items():
        p50, p99 = np.quantile(durations[contender], [0.5, 0.99])
        converts = contender.engine in _CONVERTING_PEERS
        row = {
            "bundle": bundle.path.name,
            "model": bundle.manifest.model,
            "engine": contender.engine,
            "precision": contender.precision,
            "cells": cells,
            "p50_us": 1e6 * p50,
            "p99_us": 1e6 * p99,
            "cells_per_second": cells / p50,
            "times_onnxruntime": onnxruntime_seconds / p50,
            "peak_mb": np.nan if converts else fresh.peak_mb,
            "cold_start_ms": np.nan if converts else 1e3 * fresh.seconds,
            "file_kb": _file_bytes(bundle, contender, checkpoint) / 1e3,
            "default": contender == contenders[0],
        }
        rows.append(row)
    return rows


def measure(path: Path, settings: Settings) -> list[dict[str, Any]]:
    """A row for each number of cells and each contender. A model that is tied to its cells runs on those alone."""
    bundle = opened(path)
    checkpoint = _checkpoint_of(bundle, settings.checkpoints)
    own_graph = bundle.stored_graph() if has_own_cells(bundle) else None
    cell_counts = [len(own_graph.cells)] if own_graph else settings.cells or CELLS
    return [row for cells in cell_counts for row in _rows(bundle, cells, settings, checkpoint)]


def run(settings: Settings) -> Tables:
    return {"latency": [row for path in settings.bundles for row in measure(path, settings)]}
