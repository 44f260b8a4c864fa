"""Made-up inputs for a bundle, as our own call takes them and as its bare ONNX graph does."""

from pathlib import Path

import numpy as np

from celltide.arrays import Floats
from celltide.data.graph import Graph
from celltide.data.times import MINUTE, origin_seconds
from celltide.runtime.bundle import ONNX, Bundle
from celltide.runtime.engines import Extras, Feeds
from celltide.runtime.engines.onnx_engine import step_tables
from celltide.runtime.neighbours import NeighbourFeed
from celltide.runtime.plan import open_core

ORIGIN = np.datetime64("2026-02-11T12:00:00")
_NOISE_SHIFTS = 997  # each cell reads one row of noise from another of so many places
_IDLE_BELOW = 60  # the made-up wave runs from 40 to 160


def opened(path: Path) -> Bundle:
    """A bundle as it is timed. The starter is set to 15 minutes."""
    bundle = Bundle(path)
    return bundle.adapt(15 * MINUTE) if bundle.manifest.any_step else bundle


def history_of(bundle: Bundle, cells: int) -> Floats:
    """A daily wave with noise, made in place so that it adds no more than its own size to the peak memory."""
    task = bundle.manifest.task
    kpi_axis = (len(task.kpis),) if len(task.kpis) > 1 else ()
    history = np.empty((cells, task.window, *kpi_axis), np.float32)
    wave = 100 + 60 * np.sin(2 * np.pi * np.arange(task.window) / task.season)
    # The fractions of a large multiple of a sine pass for noise, with no import of numpy.random.
    noise, _ = np.modf(43758.5453 * np.sin(np.arange(task.window + _NOISE_SHIFTS, dtype=np.float64)))
    for cell, row in enumerate(history):
        shift = cell % _NOISE_SHIFTS
        row.T[:] = wave + 20 * noise[shift : shift + task.window]
    return history


def has_own_cells(bundle: Bundle) -> bool:
    """Whether a graph model is tied to the cells of its training, by its weights or by its idle thresholds."""
    needs = bundle.manifest.graph
    if not needs:
        return False
    idle = bundle.manifest.idle
    return needs.fixed_cells or (idle is not None and isinstance(idle.below, dict))


def graph_of(bundle: Bundle, cells: int) -> Graph | None:
    """A ring in which every cell has all the neighbours that the model reads, unless it is tied to its own cells."""
    needs = bundle.manifest.graph
    if not needs or has_own_cells(bundle):
        return bundle.stored_graph()
    source = np.arange(cells).repeat(needs.neighbours)
    distance = np.arange(len(source)) % needs.neighbours + 1
    target = (source + distance) % cells
    return Graph.of([f"{cell:07}" for cell in range(cells)], source, target, np.ones(len(source)))


def bare_graph(bundle: Bundle, precision: str, horizon: int) -> bytes:
    """The bundle's own ONNX file, unless another horizon or step needs its tables as inputs."""
    if horizon == bundle.fields["horizon"] and bundle.manifest.task.step == bundle.fields["step"]:
        return bundle.read(ONNX[precision])
    return bundle.onnx_for_any_horizon(precision)


def feeds_of(bundle: Bundle, cells: int, horizon: int) -> Feeds:
    """Every input that the bare graph may declare, as the core prepares it."""
    manifest = bundle.manifest
    core = open_core(manifest)
    graph = graph_of(bundle, cells)
    feeds: Feeds = {}
    extras = None
    if graph and manifest.graph:
        neighbours, edge_weights = NeighbourFeed(graph, manifest.graph, manifest.task.step).tables(
            origin_seconds(ORIGIN)
        )
        extras = Extras(neighbours=neighbours, weights=edge_weights, idle_below=np.full(cells, _IDLE_BELOW, np.float32))
        feeds["neighbours"] = neighbours
    history, clock, weights, context, _, gaps = core.prepare(history_of(bundle, cells), ORIGIN, horizon, extras)
    feeds |= {
        "history": history,
        "clock": np.tile(clock, (cells, 1)),
        "weights": weights,
        "context": context,
        "gaps": gaps,
    }
    if manifest.stepwise:
        feeds |= step_tables(core, horizon)
    return feeds
