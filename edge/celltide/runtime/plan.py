"""Writes a plan's sections from a manifest, and opens a plan in the core (docs/formats.md)."""

import struct
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from celltide import _native
from celltide.data.kinds import KINDS
from celltide.data.times import offset_table
from celltide.runtime.bands import LEVELS
from celltide.runtime.manifest import Manifest
from celltide.runtime.probe import Probe

if TYPE_CHECKING:
    from celltide.data.graph import Graph

MAGIC = _native.CT_PLAN_MAGIC
VERSION = _native.CT_PLAN_VERSION
SIGNED = _native.CT_SIGNED
NON_NEGATIVE = _native.CT_NON_NEGATIVE
SIGN_BY_WINDOW = _native.CT_SIGN_BY_WINDOW
PEAK_CHANCE = 0.25  # at which the flag is raised, where validation data did not choose another

ZONE_YEARS = 946_684_800, 3_471_292_800  # 2000 to 2080
_RANKED = _native.CT_MAX_RANKED  # neighbours stored for each cell; a request takes the first that it has
_FP32 = _native.CT_PRECISION_FP32
_INT8 = _native.CT_PRECISION_INT8


class _Tables(NamedTuple):
    """The quantiles of a model's validation errors, for each of some levels of load and groups of steps ahead."""

    loads: int = 0
    groups: int = 0
    section: bytes = b""


class _StoredGraph(NamedTuple):
    cells: tuple[str, ...] = ()
    ranked: int = 0  # neighbours for each cell; none if the graph changes with time
    section: bytes = b""


class _Version1Header(NamedTuple):
    """A plan of format version 1 begins with these int32. Its operations and their data follow."""

    magic: int
    version: int
    unused: bytes  # six words about the task, which the manifest has too
    frame: int
    lag_runs: int
    lags_at: int
    series: int
    clock: int
    zero: int
    result: int
    operations: int
    data: int


_VERSION_1_HEADER = struct.Struct("<2i24s9i")


def sign_of(manifest: Manifest) -> int:
    """Whether the KPI may be negative. The starter knows no KPI, so it judges by each window."""
    if manifest.any_step:
        return SIGN_BY_WINDOW
    return NON_NEGATIVE if manifest.task.non_negative else SIGNED


def _kind_code(manifest: Manifest) -> int:
    """The core counts the kinds from 1; 0 is unknown."""
    return KINDS.index(manifest.task.kpi_kind) + 1 if manifest.task.kpi_kind else 0


def _packed(dtype: str, *parts: Any) -> bytes:
    return b"".join(np.asarray(part, dtype).tobytes() for part in parts)


def _zone_section(name: str | None) -> bytes:
    """Pairs of a time, and the UTC offset that holds from then on."""
    if not name:
        return b""
    return _packed("<i8", np.stack(offset_table(name, *ZONE_YEARS), axis=1))


def _tables(manifest: Manifest) -> _Tables:
    """A network that gives quantiles or idle windows needs no tables. An uncalibrated one gets errors of zero."""
    if manifest.stepwise or manifest.idle:
        return _Tables()
    calibration = manifest.calibration
    errors = np.array(calibration.get("errors", np.zeros((1, 1, len(LEVELS)))))
    loads, groups, _ = errors.shape
    load_edges = calibration.get("edges", ())
    group_first_steps = calibration.get("firsts", range(groups))
    peak_cuts = calibration.get("peak_cut", np.zeros(groups))
    section = _packed("<f4", load_edges) + _packed("<i4", group_first_steps) + _packed("<f4", errors, peak_cuts)
    return _Tables(loads, groups, section)


def _stored_graph(manifest: Manifest, graph: "Graph | None") -> _StoredGraph:
    """Each cell's idle threshold, then its ranked neighbours and their weights."""
    if not graph or not manifest.graph:
        return _StoredGraph()
    from celltide.data.graph import ALWAYS

    below = manifest.idle.below if manifest.idle else 0.0
    section = _packed("<f4", [below.get(cell, 0.0) if isinstance(below, dict) else below for cell in graph.cells])
    if manifest.graph.snapshots and graph.last_time != ALWAYS:
        return _StoredGraph(graph.cells, 0, section)
    neighbours, weights = graph.static().table(_RANKED)
    ranked = max(int((weights > 0).sum(axis=1).max()), 1)
    section += _packed("<i4", neighbours[:, :ranked]) + _packed("<f4", weights[:, :ranked])
    return _StoredGraph(graph.cells, ranked, section)


def _task_section(manifest: Manifest, tables: _Tables, graph: _StoredGraph, precision: str) -> bytes:
    """The fields of the core's `ct_task`, in its order."""
    task = manifest.task
    needs = manifest.graph
    rule = manifest.idle
    integers = {
        "step": 0 if manifest.any_step else task.step,
        "window": 0 if manifest.any_step else task.window,
        "horizon": task.horizon,
        "kind": _kind_code(manifest),
        "sign": sign_of(manifest),
        "kpis": max(len(task.kpis), 1),
        "details": len(manifest.details),
        "precision": _INT8 if precision == "int8" else _FP32,
        "prefers_int8": manifest.export.get("precision") == "int8",
        "local_steps": not task.first_version,
        "graphs": max(needs.snapshots, 1) if needs else 0,
        "neighbours": needs.neighbours if needs else 0,
        "fixed_cells": bool(needs and needs.fixed_cells and graph.cells),
        "cells": len(graph.cells),
        "ranked": graph.ranked,
        "idle_recent": rule.recent if rule else 0,
        "idle_classes": rule.classes if rule else 0,
        "table_loads": tables.loads,
        "table_groups": tables.groups,
    }
    calibration = manifest.calibration
    floats = {
        "idle_below": rule.below if rule and not isinstance(rule.below, dict) else 0.0,
        "idle_confidence": rule.confidence if rule else 0.0,
        "peak_chance": 0.0 if "peak_cut" in calibration else calibration.get("peak_chance", PEAK_CHANCE),
    }
    stepwise = manifest.stepwise
    gap_span_counts = (len(stepwise.gap_spans), len(stepwise.step_gap_spans)) if stepwise else (0, 0)
    section = _packed("<i4", list(integers.values())) + _packed("<f4", list(floats.values()))
    return section + _packed("<i4", [*gap_span_counts, manifest.takes_raw])


def _texts_section(manifest: Manifest, cells: tuple[str, ...]) -> bytes:
    task = manifest.task
    forecast_kpi = task.kpis[0] if task.kpis else ""
    texts = [manifest.model, forecast_kpi, task.timezone or "", *cells, *task.kpis[1:]]
    return b"".join(text.replace("\0", " ").encode() + b"\0" for text in texts)


def plan_bytes(
    manifest: Manifest,
    program: bytes = b"",
    probe: Probe | None = None,
    graph: "Graph | None" = None,
    precision: str = "fp32",
) -> bytes:
    """A whole plan. With no program, it serves training, or an engine that runs the network itself."""
    tables = _tables(manifest)
    stored_graph = _stored_graph(manifest, graph)
    stepwise = manifest.stepwise
    sections = [
        _task_section(manifest, tables, stored_graph, precision),
        _texts_section(manifest, stored_graph.cells),
        _zone_section(manifest.task.timezone),
        _packed("<f4", stepwise.levels) if stepwise else b"",
        tables.section,
        _packed("<i4", stepwise.spans + stepwise.gap_spans) if stepwise else b"",
        _packed("<i4", stepwise.step_spans + stepwise.step_gap_spans) if stepwise else b"",
        stored_graph.section,
        probe.section() if probe else b"",
        program,
    ]
    return _packed("<u4", [MAGIC, VERSION, *map(len, sections)]) + b"".join(sections)


def open_core(manifest: Manifest, plan: bytes | None = None, isa: str = "") -> _native.Core:
    """Opens a plan at the manifest's step and kind, and with this system's rules for its zone, which may be newer."""
    if plan is None:
        plan = plan_bytes(manifest)
    return _native.Core(plan, isa, manifest.task.step, _kind_code(manifest), _zone_section(manifest.task.timezone))


def program_of_version_1(plan: bytes) -> bytes:
    """Turns a plan of format version 1 into a program section: one phase, of operations that the core still has."""
    header = _Version1Header(*_VERSION_1_HEADER.unpack_from(plan))
    if (header.magic, header.version) != (MAGIC, 1):
        raise ValueError("this is not a plan of format version 1")
    # The core's layout record (edge/native/src/program.h). The zeros are for what only later programs use.
    frames = [header.frame, 0, 0]
    inputs = [header.series, header.clock, header.zero, 0, 0, 0, 0, 0]
    lags = [header.lag_runs, header.lags_at]
    phases = 1
    layout = [*frames, *inputs, header.result, *lags, phases, header.operations, header.data]
    phase_for_each_cell = [0, header.operations]
    return _packed("<i4", layout, phase_for_each_cell) + plan[_VERSION_1_HEADER.size :]
