"""Replaces CumSum, which older TensorRT turns into a loop with a turn for each value, and lists for floats only."""

import onnx

from celltide.errors import CelltideError
from celltide.runtime.engines import Feeds
from celltide.runtime.engines.onnxruntime import session
from celltide_export.graphs import Builder, assemble, attributes, constants


def _add_running_sums(builder: Builder, node: onnx.NodeProto, axis: int, length: int) -> None:
    """Adds nodes that give what a CumSum node gives, in about log2(length) rounds of additions.

    Each round adds to every value the one that lies `distance` before it, and then doubles that distance. A product
    with a triangular matrix would be shorter, but a GPU may round a product's inputs to ten bits.
    """
    add = builder.add
    is_reversed = attributes(node).get("reverse")

    def part(values: str, start: int, end: int) -> str:
        """Places count from where the sums begin."""
        if is_reversed:
            return add("Slice", values, [length - end], [length - start], [axis])
        return add("Slice", values, [start], [end], [axis])

    def joined(first: str, rest: str) -> str:
        return add("Concat", rest, first, axis=axis) if is_reversed else add("Concat", first, rest, axis=axis)

    sums = node.input[0]
    if attributes(node).get("exclusive"):
        first = part(sums, 0, 1)
        sums = joined(add("Sub", first, first), part(sums, 0, length - 1))
    distance = 1
    while distance < length:
        added = add("Add", part(sums, distance, length), part(sums, 0, length - distance))
        sums = joined(part(sums, 0, distance), added)
        distance *= 2
    add("Identity", sums, to=node.output[0])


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
        if node.op_type != "CumSum":
            builder.nodes.append(node)
            continue
        if node.input[1] not in builder.values:
            raise CelltideError(f"the running sum {node.name!r} has no fixed axis, so TensorRT could not take it.")
        shape = results[node.output[0]].shape
        axis = builder.values[node.input[1]].item() % len(shape)
        _add_running_sums(builder, node, axis, shape[axis])
    return assemble(builder.nodes, model.graph.input, list(model.graph.output), builder.values)
