"""Small operations on ONNX graphs."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from celltide.arrays import Array
from celltide_export.reference import evaluator

# The newest that JetPack 5's TensorRT reads.
OPSET = 17
IR_VERSION = 8


class Builder:
    """Collects the nodes and constants of a graph. Tensors go by their names."""

    def __init__(self, values: dict[str, Array], scope: str) -> None:
        """The names of the new nodes begin with `scope`."""
        self._scope = scope
        self.nodes: list[onnx.NodeProto] = []
        self.values = values

    def add(self, kind: str, *inputs: str | float | list[int] | Array, to: str = "", **attributes: Any) -> str:
        """Adds a node, and returns its output's name, which `to` may set. An input that is no name is a constant."""
        node_name = f"{self._scope}/{kind}_{len(self.nodes)}"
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

    def add_like(self, node: onnx.NodeProto, *inputs: str | float | list[int] | Array, **attributes: Any) -> None:
        """Adds a node that has another's kind, name and outputs."""
        self.add(node.op_type, *inputs)
        self.nodes[-1] = helper.make_node(node.op_type, self.nodes[-1].input, node.output, node.name, **attributes)


def all_graphs(top: onnx.GraphProto | onnx.FunctionProto) -> Iterator[onnx.GraphProto | onnx.FunctionProto]:
    """The graph, and the branches and loop bodies within it at any depth."""
    yield top
    for node in top.node:
        for attribute in node.attribute:
            for inner in [attribute.g] if attribute.HasField("g") else attribute.graphs:
                yield from all_graphs(inner)


def attributes(node: onnx.NodeProto) -> dict[str, Any]:
    return {attribute.name: helper.get_attribute_value(attribute) for attribute in node.attribute}


def constants(model: onnx.ModelProto) -> dict[str, Array]:
    """The weights and other fixed tensors, by name."""
    return {tensor.name: numpy_helper.to_array(tensor) for tensor in model.graph.initializer}


def uses(model: onnx.ModelProto) -> Counter[str]:
    """How often each tensor is read, by a node or as an output of the model."""
    counts = Counter(output.name for output in model.graph.output)
    for node in model.graph.node:
        counts.update(node.input)
    return counts


def evaluate(node: onnx.NodeProto, inputs: dict[str, Array]) -> list[Array]:
    """The outputs of one node for these inputs."""
    results: Any = evaluator(node, OPSET).run(None, inputs)
    return [np.asarray(result) for result in results]


def assemble(
    nodes: Sequence[onnx.NodeProto],
    inputs: Iterable[onnx.ValueInfoProto],
    outputs: Sequence[onnx.ValueInfoProto],
    values: dict[str, Array],
) -> onnx.ModelProto:
    """A model of the nodes and constants that the outputs need."""
    needed = {output.name for output in outputs}
    kept = []
    for node in reversed(nodes):
        if needed.intersection(node.output):
            kept.append(node)
            needed.update(name for name in node.input if name)
    tensors = [numpy_helper.from_array(value, name) for name, value in values.items() if name in needed]
    graph = helper.make_graph(kept[::-1], "celltide", list(inputs), outputs, tensors)
    opsets = [helper.make_opsetid("", OPSET)]
    return helper.make_model(graph, opset_imports=opsets, ir_version=IR_VERSION, producer_name="celltide")


def tensor(name: str, *shape: int | str, dtype: Any = np.float32) -> onnx.ValueInfoProto:
    """Declares an input or an output. An axis that is given by a name has a free size."""
    return helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(np.dtype(dtype)), shape)


def table(name: str, *shape: int | str, dtype: Any = np.float32) -> onnx.ValueInfoProto:
    """Declares an input or an output whose first axis is any number of cells."""
    return tensor(name, "cells", *shape, dtype=dtype)


def is_layer(name: str) -> bool:
    """Whether a node belongs to one of the network's modules, as `/head/Gemm` does.

    A product outside them, such as `/MatMul`, is plain arithmetic, and stays in fp32.
    """
    return name.count("/") > 1


def weighted_layers(model: onnx.ModelProto) -> dict[str, onnx.NodeProto]:
    """The dense layers and convolutions, by name."""
    ranks = {constant.name: len(constant.dims) for constant in model.graph.initializer}

    def has_weights(node: onnx.NodeProto) -> bool:
        if node.op_type == "Conv":
            return node.input[1] in ranks
        return node.op_type in ("Gemm", "MatMul") and ranks.get(node.input[1]) == 2

    return {node.name: node for node in model.graph.node if has_weights(node) and is_layer(node.name)}
