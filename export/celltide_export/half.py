"""A traced network with its layers in fp16. TensorRT takes its precision from the graph.

What lies between the layers stays in fp32, and so do GRUs: their error builds up from step to step.
"""

import numpy as np
import onnx
from onnx import TensorProto, helper

from celltide.arrays import Array
from celltide_export.graphs import assemble, attributes, constants, weighted_layers

_LARGEST_HALF = np.finfo(np.float16).max


def _half_layer(layer: onnx.NodeProto, values: dict[str, Array]) -> list[onnx.NodeProto]:
    """The layer between casts to fp16 and back. Its weights are added to `values` in fp16."""
    nodes = []
    half_inputs = []
    for index, name in enumerate(layer.input):
        half_name = f"{layer.name}/fp16/{index}"
        half_inputs.append(half_name)
        if name in values:
            values[half_name] = np.clip(values[name], -_LARGEST_HALF, _LARGEST_HALF).astype(np.float16)
        else:
            nodes.append(helper.make_node("Cast", [name], [half_name], half_name, to=TensorProto.FLOAT16))
    half_output = f"{layer.name}/fp16"
    nodes.append(helper.make_node(layer.op_type, half_inputs, [half_output], layer.name, **attributes(layer)))
    nodes.append(helper.make_node("Cast", [half_output], layer.output, f"{layer.name}/fp32", to=TensorProto.FLOAT))
    return nodes


def to_fp16(core: onnx.ModelProto) -> onnx.ModelProto:
    """A copy whose dense layers and convolutions compute in fp16."""
    layers = weighted_layers(core)
    values = constants(core)
    nodes = []
    for node in core.graph.node:
        if node.name in layers:
            nodes += _half_layer(node, values)
        else:
            nodes.append(node)
    return assemble(nodes, core.graph.input, list(core.graph.output), values)
