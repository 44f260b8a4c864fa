"""Makes the plain graph from a bundle's own. It adds what the core does after the network."""

from typing import NamedTuple

import numpy as np
import onnx
from onnx import helper

from celltide import _native
from celltide.arrays import Ints
from celltide.data.times import format_duration, offset_table
from celltide.runtime.bundle import Bundle
from celltide.runtime.engines import Feeds
from celltide.runtime.engines.onnx_engine import step_tables
from celltide.runtime.manifest import Manifest
from celltide.runtime.plain_file import METADATA_KEY, PlainFile
from celltide.runtime.plan import ZONE_YEARS, open_core
from celltide_export.graphs import Builder, assemble, constants, tensor
from celltide_export.plain.running_sums import without_cumsum

_INNER = "bundle/"  # before the names of the bundle's `history` and outputs, as the plain file's take those names
_PERCENT_CEILING = 100.0
_EXAMPLE_ORIGIN = np.datetime64(0, "s")


class Plain(NamedTuple):
    model: onnx.ModelProto
    description: PlainFile


def clock_changes(manifest: Manifest) -> Ints:
    """The instants at which a change of the local clock moves the model's steps ahead."""
    task = manifest.task
    if not task.timezone or task.first_version or manifest.idle:
        return np.zeros(0, np.int64)
    since, offsets = offset_table(task.timezone, *ZONE_YEARS)
    return since[1:][np.abs(np.diff(offsets)) >= task.step]


def shape_of(declared: onnx.ValueInfoProto) -> list[int | str]:
    """An input's or an output's axes. A free one is given by its name."""
    return [axis.dim_param or axis.dim_value for axis in declared.type.tensor_type.shape.dim]


def _describe(bundle: Bundle, source: onnx.ModelProto, steps: int) -> PlainFile:
    manifest = bundle.manifest
    tables = step_tables(open_core(manifest), 1) if manifest.stepwise else {}
    others = [declared.name for declared in source.graph.input if declared.name not in ("history", *tables)]
    if len(clock_changes(manifest)):
        others.append("leads")
    return PlainFile(manifest, steps, ("history", *others), bundle.stored_graph(), bundle.fingerprint)


def _cell_axis(description: PlainFile) -> int | str:
    return len(description.fixed_cells) or "cells"


def _declared_inputs(source: onnx.ModelProto, description: PlainFile) -> list[onnx.ValueInfoProto]:
    """The inputs, with every axis fixed but the cells'."""
    cells = _cell_axis(description)
    in_source = {declared.name: declared for declared in source.graph.input}
    inputs = []
    for name in description.inputs:
        if name == "leads":
            inputs.append(tensor(name, cells, description.steps, dtype=np.int32))
        elif name in ("history", "gaps"):
            inputs.append(tensor(name, cells, description.manifest.task.window))
        else:
            dtype = helper.tensor_dtype_to_np_dtype(in_source[name].type.tensor_type.elem_type)
            inputs.append(tensor(name, cells, *shape_of(in_source[name])[1:], dtype=dtype))
    return inputs


def _inner_nodes(source: onnx.ModelProto) -> list[onnx.NodeProto]:
    """The bundle's nodes, which read and write its `history` and outputs under their inner names."""
    renamed = {"history", *(declared.name for declared in source.graph.output)}
    for node in source.graph.node:
        for names in (node.input, node.output):
            names[:] = [_INNER + name if name in renamed else name for name in names]
    return list(source.graph.node)


def _wanted_steps(builder: Builder, name: str, description: PlainFile) -> str:
    """The file's steps, from among those of the bundle's `forecast` or `quantiles`."""
    add = builder.add
    if "leads" not in description.inputs:
        return add("Slice", _INNER + name, [0], [description.steps], [1])
    places = add("Sub", "leads", np.array(1, np.int32))
    stepwise = description.manifest.stepwise
    if stepwise and name == "quantiles":
        places = add("Tile", add("Unsqueeze", places, [2]), [1, 1, len(stepwise.levels)])
    return add("GatherElements", _INNER + name, places, axis=1)


def _add_output(
    builder: Builder, source_output: onnx.ValueInfoProto, is_silent: str, description: PlainFile
) -> onnx.ValueInfoProto:
    """Adds one output of the plain file, and returns its declaration."""
    name = source_output.name
    shape = shape_of(source_output)
    shape[0] = _cell_axis(description)
    values = _INNER + name
    if name != "details":
        shape[1] = description.steps
        values = _wanted_steps(builder, name, description)
        if description.manifest.task.kpi_kind == "percent":
            values = builder.add("Min", values, _PERCENT_CEILING)
    if name == "quantiles":
        is_silent = builder.add("Unsqueeze", is_silent, [2])
    builder.add("Where", is_silent, float("nan"), values, to=name)
    return tensor(name, *shape)


def _example_feed(description: PlainFile) -> Feeds:
    cells = description.fixed_cells or ("a", "b")
    kpis = len(description.manifest.task.kpis)
    shape = (len(cells), 1, kpis) if kpis > 1 else (len(cells), 1)
    return description.feed(np.ones(shape, np.float32), _EXAMPLE_ORIGIN, cells)


def summary(description: PlainFile) -> str:
    """What the file is for, in words."""
    task = description.manifest.task
    steps = f"{task.window:,} steps of {format_duration(task.step)} in, and {description.steps:,} out"
    return f"{steps}, on the clock of {task.timezone or 'UTC'}"


def plain_graph(bundle: Bundle, steps: int, precision: str) -> Plain:
    """The bundle's graph for `steps` ahead at its present step, with its description in the metadata."""
    source = onnx.load_from_string(bundle.onnx_for_any_horizon(precision))
    description = _describe(bundle, source, steps)
    builder = Builder(constants(source), "plain")
    if bundle.manifest.stepwise:
        builder.values.update(step_tables(open_core(bundle.manifest), description.network_steps))

    # A row that holds NaN is a silent cell. The network gets zeros for it, so no NaN reaches its neighbours.
    is_silent = builder.add("IsNaN", builder.add("ReduceSum", "history", [1]))
    builder.add("Where", is_silent, 0.0, "history", to=_INNER + "history")
    builder.nodes.extend(_inner_nodes(source))
    outputs = [_add_output(builder, declared, is_silent, description) for declared in source.graph.output]

    model = assemble(builder.nodes, _declared_inputs(source, description), outputs, builder.values)
    model = without_cumsum(model, _example_feed(description))
    model.producer_version = _native.VERSION
    model.doc_string = f"{bundle.manifest.model} in {precision}: {summary(description)}."
    helper.set_model_props(model, {METADATA_KEY: description.to_metadata()})
    onnx.checker.check_model(model)
    return Plain(model, description)
