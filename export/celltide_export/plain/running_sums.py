"""Replaces CumSum, which older TensorRT turns into a loop with a turn for each value, and lists for floats only."""

import numpy as np
import onnx

from celltide.arrays import Array
from celltide.errors import CelltideError
from celltide.runtime.engines import Feeds
from celltide.runtime.engines.onnxruntime import session
from celltide_export.graphs import Builder, assemble, attributes, constants


def _running_sums(builder: Builder, node: onnx.NodeProto, values: str, axis: int, length: int) -> str:
    """Sums `values` as a CumSum node sums its input, in about log2(length) rounds of additions.

    Each round adds to every value the one that lies `distance` before it, and then doubles that distance. A product
    with a triangular matrix would be shorter, but a GPU may round a product's inputs to ten bits.
    """
    add = builder.add
    is_reversed = attributes(node).get("reverse")

    def part(whole: str, start: int, end: int) -> str:
        """Places count from where the sums begin."""
        if is_reversed:
            return add("Slice", whole, [length - end], [length - start], [axis])
        return add("Slice", whole, [start], [end], [axis])

    def joined(first: str, rest: str) -> str:
        return add("Concat", rest, first, axis=axis) if is_reversed else add("Concat", first, rest, axis=axis)

    sums = values
    if attributes(node).get("exclusive"):
        first = part(sums, 0, 1)
        sums = joined(add("Sub", first, first), part(sums, 0, length - 1))
    distance = 1
    while distance < length:
        added = add("Add", part(sums, distance, length), part(sums, 0, length - distance))
        sums = joined(part(sums, 0, distance), added)
        distance *= 2
    return sums


def _replace(builder: Builder, node: onnx.NodeProto, example_result: Array) -> None:
    """Adds nodes that give what a CumSum node gives.

    Neighbouring sums are built in different orders, so their rounding errors would not cancel in a short span's mean.
    Floats are therefore split into a coarse part, whose sums are exact in any order, and a tiny rest.
    """
    add = builder.add
    if node.input[1] not in builder.values:
        raise CelltideError(f"the running sum {node.name!r} has no fixed axis, so TensorRT could not take it.")
    axis = builder.values[node.input[1]].item() % example_result.ndim
    length = example_result.shape[axis]
    values = node.input[0]
    if example_result.dtype != np.float32:
        add("Identity", _running_sums(builder, node, values, axis, length), to=node.output[0])
        return
    # Adding a number above any sum, and taking it away again, leaves only the bits that every sum can hold.
    above_any_sum = add("Mul", add("ReduceSum", add("Abs", values), [axis]), 4.0)
    coarse = add("Sub", add("Add", values, above_any_sum), above_any_sum)
    rest = add("Sub", values, coarse)
    coarse_sums = _running_sums(builder, node, coarse, axis, length)
    rest_sums = _running_sums(builder, node, rest, axis, length)
    add("Add", coarse_sums, rest_sums, to=node.output[0])


def _tensors_in_a_run(model: onnx.ModelProto, names: list[str], feed: Feeds) -> Feeds:
    """The values that some of a graph's tensors take for a feed."""
    opened = onnx.ModelProto()
    opened.CopyFrom(model)
    del opened.graph.output[:]
    opened.graph.output.extend(onnx.ValueInfoProto(name=name) for name in names)
    return dict(zip(names, session(opened.SerializeToString()).run(names, feed), strict=True))


def without_cumsum(model: onnx.ModelProto, example: Feeds) -> onnx.ModelProto:
    """The same function with no CumSum. A run on the `example` feed tells how long each sum is."""
    cumsums = [node for node in model.graph.node if node.op_type == "CumSum"]
    if not cumsums:
        return model
    results = _tensors_in_a_run(model, [node.output[0] for node in cumsums], example)
    builder = Builder(constants(model), "running_sums")
    for node in model.graph.node:
        if node.op_type == "CumSum":
            _replace(builder, node, results[node.output[0]])
        else:
            builder.nodes.append(node)
    return assemble(builder.nodes, model.graph.input, list(model.graph.output), builder.values)
