"""Puts a traced network between standardisation and its inverse, which stay in fp32 whatever its precision."""

from typing import Any, NamedTuple

import numpy as np
import onnx
from onnx import helper, numpy_helper

from celltide.arrays import Array, Ints
from celltide.runtime.engines.onnx_engine import BY_STEP, step_tables
from celltide.runtime.manifest import Manifest
from celltide.runtime.plan import NON_NEGATIVE, SIGN_BY_WINDOW, open_core, sign_of
from celltide.runtime.window import ABSOLUTE_FLOOR, RELATIVE_FLOOR, ZERO_LIMIT
from celltide_export.graphs import assemble, constants, table, tensor, uses

_MADE_HERE = ("series", "zero", "pace", "slots", "lead")  # the network's inputs that this module's nodes compute
_NO_FLOOR = -3e38  # about the least float32


class _Builder:
    """Collects the nodes and constants of a graph. Tensors go by their names."""

    def __init__(self, values: dict[str, Array]) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.values = values

    def add(self, kind: str, *inputs: str | float | list[int] | Array, to: str = "", **attributes: Any) -> str:
        """Adds a node, and returns its output's name, which `to` may set. An input that is no name is a constant."""
        node_name = f"window/{kind}_{len(self.nodes)}"
        input_names = []
        for index, given in enumerate(inputs):
            if isinstance(given, str):
                input_names.append(given)
                continue
            constant_name = f"{node_name}/{index}"
            self.values[constant_name] = np.asarray(given, np.float32 if isinstance(given, float) else None)
            input_names.append(constant_name)
        output = to or node_name
        self.nodes.append(helper.make_node(kind, input_names, [output], node_name, **attributes))
        return output

    def for_each_cell(self, row: str | Array, column: str, to: str = "") -> str:
        """Repeats a row for each cell. `column` is any tensor of (cells, 1)."""
        return self.add("Expand", row, self.add("Shape", column), to=to)

    def pick(self, values: str, places: str | Array, column: str) -> str:
        """(cells, places). ONNX Runtime's Gather copies value by value, and takes ten times as long."""
        return self.add("GatherElements", values, self.for_each_cell(places, column), axis=1)

    def _edge_row(self, edges: str, side: int, axis: int) -> str:
        return self.add("Reshape", self.add("Slice", edges, [side], [side + 1], [axis]), [1, -1])

    def span_means(self, running_sums: str, edges: str, axis: int, column: str) -> str:
        """(cells, spans): the means of the spans whose starts and ends lie along `axis` of `edges`."""
        starts = self._edge_row(edges, 0, axis)
        ends = self._edge_row(edges, 1, axis)
        totals = self.add("Sub", self.pick(running_sums, ends, column), self.pick(running_sums, starts, column))
        counts = self.add("Sub", ends, starts)
        lengths = f"{edges}/length"
        self.nodes.append(helper.make_node("Cast", [counts], [lengths], to=onnx.TensorProto.FLOAT))
        return self.add("Div", totals, lengths)


class _Window(NamedTuple):
    """The names of what is known of the raw window. All but `centred` are (cells, 1)."""

    mean: str
    centred: str
    deviation: str
    scale: str  # the deviation, kept above zero
    has_negatives: str


def _measure_window(builder: _Builder) -> _Window:
    add = builder.add
    # Two passes: the squares of raw byte counters would lose a float32 variance.
    mean = add("ReduceMean", "history", axes=[1])
    centred = add("Sub", "history", mean)
    variance = add("ReduceMean", add("Mul", centred, centred), axes=[1])
    deviation = add("Sqrt", variance)
    relative_floor = add("Mul", add("Abs", mean), RELATIVE_FLOOR)
    scale = add("Add", add("Add", deviation, relative_floor), ABSOLUTE_FLOOR)
    least = add("ReduceMin", "history", axes=[1])
    return _Window(mean, centred, deviation, scale, has_negatives=add("Less", least, 0.0))


def _add_zero(builder: _Builder, window: _Window, manifest: Manifest) -> None:
    """Adds the input `zero`: where the KPI's zero lies, in the window's deviations from its mean."""
    zero = builder.add("Div", builder.add("Neg", window.mean), window.scale)
    if manifest.stepwise:  # for a KPI that goes negative, zero is no bound, so it is put far away
        zero = builder.add("Where", window.has_negatives, -ZERO_LIMIT, zero)
    builder.add("Clip", zero, -ZERO_LIMIT, ZERO_LIMIT, to="zero")


def _add_stepwise_inputs(builder: _Builder, window: _Window, slots: int) -> None:
    """Adds the inputs of a network for any horizon, which reads means over spans of the window."""
    add = builder.add
    standardised = add("Div", window.centred, window.scale)
    zeros = add("Mul", window.scale, 0.0)
    running_sums = add("Concat", zeros, add("CumSum", standardised, np.array(1)), axis=1)
    add("Identity", builder.span_means(running_sums, "span_edges", 0, window.scale), to="series")
    add("Reshape", builder.span_means(running_sums, "slot_edges", 1, window.scale), [0, -1, slots], to="slots")
    builder.for_each_cell("step_pace", window.scale, to="pace")
    builder.for_each_cell("step_leads", add("Unsqueeze", window.scale, [2]), to="lead")


def _add_in_kpi_units(builder: _Builder, standardised: str, name: str, window: _Window, manifest: Manifest) -> None:
    """Adds the tensor `name`: a standardised forecast in the KPI's units, and not negative unless the KPI may be."""
    add = builder.add
    deviation = window.deviation
    mean = window.mean
    floor = add("Where", window.has_negatives, _NO_FLOOR, 0.0)
    if manifest.stepwise:  # its forecast has an axis for the quantiles
        deviation = add("Unsqueeze", deviation, [2])
        mean = add("Unsqueeze", mean, [2])
        floor = add("Unsqueeze", floor, [2])
    forecast = add("Add", add("Mul", standardised, deviation), mean)
    sign = sign_of(manifest)
    if sign == SIGN_BY_WINDOW:
        add("Max", forecast, floor, to=name)
    elif sign == NON_NEGATIVE:
        add("Relu", forecast, to=name)
    else:
        add("Identity", forecast, to=name)


def _add_outputs(builder: _Builder, window: _Window, manifest: Manifest) -> list[onnx.ValueInfoProto]:
    """Cuts the network's `outputs` into those of the whole graph, and returns their declarations."""
    steps = manifest.forecast_steps
    details = len(manifest.details)
    outputs = []
    if manifest.stepwise:
        levels = manifest.stepwise.levels
        _add_in_kpi_units(builder, "outputs", "quantiles", window, manifest)
        builder.add("Gather", "quantiles", np.array(levels.index(0.5)), axis=2, to="forecast")
        outputs += [table("forecast", "steps"), table("quantiles", "steps", len(levels))]
    elif steps:
        standardised = builder.add("Slice", "outputs", [0], [steps], [1]) if details else "outputs"
        _add_in_kpi_units(builder, standardised, "forecast", window, manifest)
        outputs.append(table("forecast", steps))
    if details:
        builder.add("Slice", "outputs", [steps], [steps + details], [1], to="details")
        outputs.append(table("details", details))
    return outputs


def _drop_unread_inputs(model: onnx.ModelProto) -> None:
    readers = uses(model)
    for declared in list(model.graph.input):
        if not readers[declared.name]:
            model.graph.input.remove(declared)


def wrap(core: onnx.ModelProto, lags: Ints, manifest: Manifest) -> bytes:
    """The serialised graph from raw windows to results, around a traced network that reads the places `lags`.

    The inputs are `history`, `clock` and a graph model's tables. The outputs are `forecast`, and `quantiles` or
    `details`. A stepwise graph is whole only after the bytes of `step_constants` or `step_inputs`.
    """
    builder = _Builder(constants(core))
    window = _measure_window(builder)
    _add_zero(builder, window, manifest)
    if manifest.stepwise:
        _add_stepwise_inputs(builder, window, len(manifest.stepwise.step_spans))
    else:
        lagged = builder.pick(window.centred, lags[None].astype(np.int32), window.mean)
        builder.add("Div", lagged, window.scale, to="series")
    builder.nodes.extend(core.graph.node)
    outputs = _add_outputs(builder, window, manifest)

    history = table("history", "window" if manifest.any_step else manifest.task.window)
    other_inputs = [declared for declared in core.graph.input if declared.name not in _MADE_HERE]
    model = assemble(builder.nodes, [history, *other_inputs], outputs, builder.values)
    _drop_unread_inputs(model)
    serialised: bytes = model.SerializeToString(deterministic=True)
    onnx.checker.check_model(step_constants(manifest) + serialised)
    return serialised


# Protocol buffers that follow one another merge. So a box with no ONNX library can swap these two.


def step_constants(manifest: Manifest) -> bytes:
    """The tables that tell a stepwise graph where its spans lie, as constants for the bundle's own horizon."""
    if not manifest.stepwise:
        return b""
    tables = step_tables(open_core(manifest), manifest.task.horizon)
    # The edges are kept as differences from step to step, which pack far smaller.
    tables["slot_moves"] = np.diff(tables.pop("slot_edges"), axis=0, prepend=np.int32(0))
    tables["first_axis"] = np.array(0)
    graph = onnx.GraphProto(
        node=[helper.make_node("CumSum", ["slot_moves", "first_axis"], ["slot_edges"], "slot_edges")],
        initializer=[numpy_helper.from_array(value, name) for name, value in tables.items()],
    )
    return _serialised(graph)


def step_inputs(manifest: Manifest) -> bytes:
    """The same tables as inputs, for any horizon and step."""
    inputs = []
    for name, example in step_tables(open_core(manifest), 1).items():
        shape = ("steps", *example.shape[1:]) if name in BY_STEP else example.shape
        inputs.append(tensor(name, *shape, dtype=example.dtype))
    return _serialised(onnx.GraphProto(input=inputs))


def _serialised(graph: onnx.GraphProto) -> bytes:
    return bytes(onnx.ModelProto(graph=graph).SerializeToString(deterministic=True))
