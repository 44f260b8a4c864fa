"""Makes a framed graph one of opset 17 for exactly one cell, in which all that no window can change is a constant.

The graph is run once. That gives every shape, and the value of every tensor that depends only on weights and shapes.
"""

import numpy as np
import onnx
from onnx import helper

from celltide.arrays import Array
from celltide.runtime.engines import Feeds
from celltide_export.foreign.observation import observe
from celltide_export.foreign.onnx_file import opset_of
from celltide_export.foreign.rewrites import Rewriting, rewrite
from celltide_export.graphs import all_graphs, assemble, attributes, is_layer, tensor
from celltide_export.operands import Unsupported

_READ_ONLY_SHAPES = ("Shape", "Size")
_LONGEST_NAME = 120  # characters of a node's name


def _reads(node: onnx.NodeProto) -> set[str]:
    """The names that a node reads, with those that its branches or its loop's body read."""
    names = set(node.input)
    for attribute in node.attribute:
        for graph in all_graphs(attribute.g):
            names.update(name for inner in graph.node for name in inner.input)
    return names


def _computed_tensors(model: onnx.ModelProto) -> set[str]:
    """The tensors that depend on the inputs' values."""
    computed = {declared.name for declared in model.graph.input}
    for node in model.graph.node:
        if node.op_type in _READ_ONLY_SHAPES:
            continue
        names = {node.input[0]} if node.op_type == "CastLike" else _reads(node)
        if names & computed:
            computed.update(name for name in node.output if name)
    return computed


def _take_fixed_branches(model: onnx.ModelProto, seen: dict[str, Array]) -> bool:
    """Replaces each If whose condition is a constant by the branch that it takes. Returns whether there was one."""
    computed = _computed_tensors(model)
    nodes = []
    has_changed = False
    for node in model.graph.node:
        if node.op_type != "If" or node.input[0] in computed:
            nodes.append(node)
            continue
        branch = attributes(node)["then_branch" if seen[node.input[0]].item() else "else_branch"]
        model.graph.initializer.extend(branch.initializer)
        nodes += branch.node
        for result, name in zip(branch.output, node.output, strict=True):
            nodes.append(helper.make_node("Identity", [result.name], [name]))
        has_changed = True
    graph = model.graph
    graph.CopyFrom(helper.make_graph(nodes, graph.name, graph.input, graph.output, graph.initializer))
    return has_changed


def _name_nodes(model: onnx.ModelProto) -> None:
    """Gives each node a printable name of its own, in the form by which export knows a layer."""
    taken = set()
    for index, node in enumerate(model.graph.node):
        name = "".join(filter(str.isprintable, node.name))[-_LONGEST_NAME:]
        if not is_layer(name):
            name = f"/{name.strip('/') or index}/{node.op_type}"
        while name in taken:
            name += f"_{index}"
        taken.add(name)
        node.name = name


def _in_float32(value: Array) -> Array:
    return value.astype(np.float32) if value.dtype.kind == "f" else value


def for_one_cell(framed: onnx.ModelProto, feeds: Feeds) -> onnx.ModelProto:
    """The graph in plain operators of opset 17. Raises `Unsupported` for a node that has no such form."""
    model = onnx.ModelProto()
    model.CopyFrom(framed)
    seen = observe(model, feeds)
    while _take_fixed_branches(model, seen):
        seen = observe(model, feeds)
    _name_nodes(model)
    tensors = {name: value for name, value in seen.items() if isinstance(value, np.ndarray)}
    computed = _computed_tensors(model) - {name for name, value in tensors.items() if not value.size}
    if "outputs" not in computed:
        raise Unsupported("its forecast does not depend on the window")
    values = {name: _in_float32(value) for name, value in tensors.items() if name not in computed}
    rewriting = Rewriting(values, tensors, opset_of(model))
    for node in model.graph.node:
        if computed.isdisjoint(node.output):
            continue
        if any(name not in tensors for name in (*node.input, *node.output) if name):
            raise Unsupported(f"its {node.op_type} ({node.name}) works on a list of tensors")
        try:
            rewrite(rewriting, node)
        except (ValueError, IndexError, KeyError, TypeError, onnx.defs.SchemaError) as error:
            raise Unsupported(f"its {node.op_type} ({node.name}) has no plain form in opset 17") from error
    outputs = [tensor("outputs", *tensors["outputs"].shape)]
    return assemble(rewriting.nodes, model.graph.input, outputs, rewriting.values)
