"""Small operations on ONNX graphs."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from celltide.arrays import Array
from celltide_export.reference import evaluator

OPSET, IR_VERSION = 17, 8  # the newest that JetPack 5's TensorRT reads


def attributes(node: onnx.NodeProto) -> dict[str, Any]:
    return {attribute.name: helper.get_attribute_value(attribute) for attribute in node.attribute}


def constants(model: onnx.ModelProto) -> dict[str, Array]:
    return {tensor.name: numpy_helper.to_array(tensor) for tensor in model.graph.initializer}


def uses(model: onnx.ModelProto) -> Counter[str]:
    return Counter([*(name for node in model.graph.node for name in node.input), *(o.name for o in model.graph.output)])


def evaluate(node: onnx.NodeProto, inputs: dict[str, Array]) -> list[Array]:
    results: Any = evaluator(node, OPSET).run(None, inputs)
    return [np.asarray(result) for result in results]


def assemble(
    nodes: Sequence[onnx.NodeProto],
    inputs: Iterable[onnx.ValueInfoProto],
    outputs: Sequence[onnx.ValueInfoProto],
    values: dict[str, Array],
) -> onnx.ModelProto:
    """A model of the nodes and constants that the outputs need."""
    needed, kept = {output.name for output in outputs}, []
    for node in reversed(nodes):
        if needed.intersection(node.output):
            kept.append(node)
            needed.update(name for name in node.input if name)
    tensors = [numpy_helper.from_array(value, name) for name, value in values.items() if name in needed]
    graph = helper.make_graph(kept[::-1], "celltide", list(inputs), outputs, tensors)
    opsets = [helper.make_opsetid("", OPSET)]
    return helper.make_model(graph, opset_imports=opsets, ir_version=IR_VERSION, producer_name="celltide")


def tensor(name: str, *shape: int | str, dtype: Any = np.float32) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(np.dtype(dtype)), shape)


def table(name: str, *shape: int | str, dtype: Any = np.float32) -> onnx.ValueInfoProto:
    """An input or an output with a dynamic cell axis."""
    return tensor(name, "cells", *shape, dtype=dtype)


def is_layer(name: str) -> bool:
    """False for a product with a matrix that is no module's, as `/MatMul`: plain arithmetic, which stays in fp32."""
    return name.count("/") > 1


def weighted_layers(model: onnx.ModelProto) -> dict[str, onnx.NodeProto]:
    fixed = {own.name for own in model.graph.initializer}
    products = (node for node in model.graph.node if node.op_type in ("Gemm", "MatMul", "Conv"))
    return {node.name: node for node in products if node.input[1] in fixed and is_layer(node.name)}
