"""Puts a traced network between standardisation and its inverse, which stay in fp32 whatever its precision."""

import math
from typing import NamedTuple

import numpy as np
import onnx
from onnx import helper, numpy_helper

from celltide import _native
from celltide.arrays import Array, Ints
from celltide.runtime.engines.onnx_engine import BY_STEP, step_tables
from celltide.runtime.manifest import Manifest, Stepwise
from celltide.runtime.plan import NON_NEGATIVE, SIGN_BY_WINDOW, open_core, sign_of
from celltide.runtime.window import ABSOLUTE_FLOOR, RELATIVE_FLOOR, ZERO_LIMIT
from celltide_export.graphs import Builder, assemble, constants, table, tensor, uses

_MADE_HERE = ("series", "zero", "pace", "slots", "lead")  # the network's inputs that this module's nodes compute
_NO_FLOOR = -3e38  # about the least float32


class _Builder(Builder):
    """Also adds the groups of nodes that read a window."""

    def for_each_cell(self, row: str | Array, column: str, to: str = "") -> str:
        """Repeats a row for each cell. `column` is any tensor of (cells, 1)."""
        return self.add("Expand", row, self.add("Shape", column), to=to)

    def pick(self, values: str, places: str | Array, column: str) -> str:
        """(cells, places). ONNX Runtime's Gather copies value by value, and takes ten times as long."""
        return self.add("GatherElements", values, self.for_each_cell(places, column), axis=1)

    def running_sums(self, values: str) -> str:
        """(rows, window + 1): the sum of the values before each place."""
        zeros = self.add("Mul", self.add("Slice", values, [0], [1], [1]), 0.0)
        return self.add("Concat", zeros, self.add("CumSum", values, np.array(1)), axis=1)

    def span_means(self, running_sums: str, edges: str, spans: range) -> str:
        """(rows, spans), or (rows, steps × spans). `edges` is (2, spans) or (steps, 2, spans): starts, then ends."""
        chosen = self.add("Slice", edges, [spans.start], [spans.stop], [-1])
        starts = self.add("Reshape", self.add("Slice", chosen, [0], [1], [-2]), [1, -1])
        ends = self.add("Reshape", self.add("Slice", chosen, [1], [2], [-2]), [1, -1])
        column = self.add("Slice", running_sums, [0], [1], [1])
        totals = self.add("Sub", self.pick(running_sums, ends, column), self.pick(running_sums, starts, column))
        counts = self.add("Sub", ends, starts)
        lengths = f"{counts}/float"
        self.nodes.append(helper.make_node("Cast", [counts], [lengths], to=onnx.TensorProto.FLOAT))
        return self.add("Div", totals, lengths)


class _Window(NamedTuple):
    """The names of what is known of the raw window. All but `centred` are (cells, 1)."""

    mean: str
    centred: str
    deviation: str
    scale: str  # the deviation, kept above zero
    has_negatives: str


def _is_told_of_gaps(manifest: Manifest) -> bool:
    return bool(manifest.stepwise and manifest.stepwise.gap_spans)


def _least_deviation(builder: _Builder, mean: str, has_negatives: str) -> str:
    """What stands in for a new cell's deviation, by the core's rule. It is negative for a settled cell."""
    add = builder.add
    readings = add("ReduceSum", add("Sub", 1.0, "gaps"), [1])
    # The pace's first feature is the logarithm, to the base 256, of the steps in a day.
    steps_in_a_day = add("Exp", add("Mul", add("Slice", "step_pace", [0], [1], [0]), math.log(256)))
    settled = add("Max", steps_in_a_day, float(_native.CT_SETTLED_READINGS))
    unknown_share = add("Sub", 1.0, add("Div", readings, settled))
    share_of_mean = add("Where", has_negatives, _native.CT_NEW_SIGNED_CELL_DEVIATION, _native.CT_NEW_CELL_DEVIATION)
    return add("Mul", add("Mul", unknown_share, add("Abs", mean)), share_of_mean)


def _measure_window(builder: _Builder, manifest: Manifest) -> _Window:
    add = builder.add
    # Two passes: the squares of raw byte counters would lose a float32 variance.
    mean = add("ReduceMean", "history", axes=[1])
    centred = add("Sub", "history", mean)
    variance = add("ReduceMean", add("Mul", centred, centred), axes=[1])
    deviation = add("Sqrt", variance)
    has_negatives = add("Less", add("ReduceMin", "history", axes=[1]), 0.0)
    if _is_told_of_gaps(manifest):
        deviation = add("Max", deviation, _least_deviation(builder, mean, has_negatives))
    relative_floor = add("Mul", add("Abs", mean), RELATIVE_FLOOR)
    scale = add("Add", add("Add", deviation, relative_floor), ABSOLUTE_FLOOR)
    return _Window(mean, centred, deviation, scale, has_negatives)


def _add_zero(builder: _Builder, window: _Window, manifest: Manifest) -> None:
    """Adds the input `zero`: where the KPI's zero lies, in the window's deviations from its mean."""
    zero = builder.add("Div", builder.add("Neg", window.mean), window.scale)
    if manifest.stepwise:  # for a KPI that goes negative, zero is no bound, so it is put far away
        zero = builder.add("Where", window.has_negatives, -ZERO_LIMIT, zero)
    builder.add("Clip", zero, -ZERO_LIMIT, ZERO_LIMIT, to="zero")


def _add_stepwise_inputs(builder: _Builder, window: _Window, stepwise: Stepwise) -> None:
    """Adds the inputs of a network for any horizon, which reads means and shares of gaps over spans of the window."""
    add = builder.add
    spans = range(len(stepwise.spans))
    step_spans = range(len(stepwise.step_spans))
    sums = builder.running_sums(add("Div", window.centred, window.scale))
    series = [builder.span_means(sums, "span_edges", spans)]
    slots = [add("Reshape", builder.span_means(sums, "slot_edges", step_spans), [0, -1, len(step_spans)])]
    if stepwise.gap_spans:  # `gaps` may be one row for all cells
        gap_sums = builder.running_sums("gaps")
        gap_spans = range(spans.stop, spans.stop + len(stepwise.gap_spans))
        step_gap_spans = range(step_spans.stop, step_spans.stop + len(stepwise.step_gap_spans))
        shares = builder.for_each_cell(builder.span_means(gap_sums, "span_edges", gap_spans), window.scale)
        step_shares = builder.for_each_cell(builder.span_means(gap_sums, "slot_edges", step_gap_spans), window.scale)
        series.append(shares)
        slots.append(add("Reshape", step_shares, [0, -1, len(step_gap_spans)]))
    add("Concat", *series, axis=1, to="series")
    add("Concat", *slots, axis=2, to="slots")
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
    forecast = standardised if manifest.takes_raw else add("Add", add("Mul", standardised, deviation), mean)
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
    builder = _Builder(constants(core), "window")
    window = _measure_window(builder, manifest)
    _add_zero(builder, window, manifest)
    if manifest.stepwise:
        _add_stepwise_inputs(builder, window, manifest.stepwise)
    elif manifest.takes_raw:
        builder.add("Slice", "history", [-len(lags)], [manifest.task.window], [1], to="series")
    else:
        lagged = builder.pick(window.centred, lags[None].astype(np.int32), window.mean)
        builder.add("Div", lagged, window.scale, to="series")
    builder.nodes.extend(core.graph.node)
    outputs = _add_outputs(builder, window, manifest)

    inputs = [declared for declared in core.graph.input if declared.name not in _MADE_HERE]
    if not manifest.stepwise:  # a stepwise graph declares it beside the tables, which are for one length of window
        inputs.insert(0, table("history", manifest.task.window))
    model = assemble(builder.nodes, inputs, outputs, builder.values)
    _drop_unread_inputs(model)
    serialised: bytes = model.SerializeToString(deterministic=True)
    onnx.checker.check_model(step_constants(manifest) + serialised)
    return serialised


# Protocol buffers that follow one another merge. So a box with no ONNX library can swap these two.


def step_constants(manifest: Manifest) -> bytes:
    """The tables that tell a stepwise graph where its spans lie, as constants for the bundle's own horizon.

    They also say that the history has no gap, and fix its length: the tables would misread any other.
    """
    if not manifest.stepwise:
        return b""
    tables = step_tables(open_core(manifest), manifest.task.horizon)
    # The edges are kept as differences from step to step, which pack far smaller.
    tables["slot_moves"] = np.diff(tables.pop("slot_edges"), axis=0, prepend=np.int32(0))
    tables["first_axis"] = np.array(0)
    if _is_told_of_gaps(manifest):
        tables["gaps"] = np.zeros((1, manifest.task.window), np.float32)
    graph = onnx.GraphProto(
        input=[table("history", manifest.task.window)],
        node=[helper.make_node("CumSum", ["slot_moves", "first_axis"], ["slot_edges"], "slot_edges")],
        initializer=[numpy_helper.from_array(value, name) for name, value in tables.items()],
    )
    return _serialised(graph)


def step_inputs(manifest: Manifest) -> bytes:
    """The same tables as inputs, for any horizon and step, and any gaps."""
    window = "window" if manifest.any_step else manifest.task.window
    inputs = [table("history", window)]
    for name, example in step_tables(open_core(manifest), 1).items():
        shape = ("steps", *example.shape[1:]) if name in BY_STEP else example.shape
        inputs.append(tensor(name, *shape, dtype=example.dtype))
    if _is_told_of_gaps(manifest):
        inputs.append(table("gaps", window))
    return _serialised(onnx.GraphProto(input=inputs))


def _serialised(graph: onnx.GraphProto) -> bytes:
    return bytes(onnx.ModelProto(graph=graph).SerializeToString(deterministic=True))
