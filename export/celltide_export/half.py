"""The core in fp16. TensorRT takes its precision from the graph."""

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from celltide.arrays import Array
from celltide_export.graphs import assemble, constants


def _halved(value: Array) -> Array:
    limit = np.finfo(np.float16).max
    return np.clip(value, -limit, limit).astype(np.float16) if value.dtype == np.float32 else value


def to_fp16(core: onnx.ModelProto) -> onnx.ModelProto:
    edge = [declared.name for declared in core.graph.input if declared.type.tensor_type.elem_type == TensorProto.FLOAT]
    inner = {name: f"{name}/fp16" for name in [*edge, "outputs"]}
    nodes = [helper.make_node("Cast", [name], [inner[name]], inner[name], to=TensorProto.FLOAT16) for name in edge]
    for original in core.graph.node:
        node = onnx.NodeProto()
        node.CopyFrom(original)
        node.input[:] = [inner.get(name, name) for name in node.input]
        node.output[:] = [inner.get(name, name) for name in node.output]
        for attribute in node.attribute:
            if attribute.name == "to" and attribute.i == TensorProto.FLOAT:
                attribute.i = TensorProto.FLOAT16
            elif attribute.HasField("t"):
                attribute.t.CopyFrom(numpy_helper.from_array(_halved(numpy_helper.to_array(attribute.t))))
        nodes.append(node)
    nodes.append(helper.make_node("Cast", [inner["outputs"]], ["outputs"], "outputs/fp32", to=TensorProto.FLOAT))
    values = {name: _halved(value) for name, value in constants(core).items()}
    return assemble(nodes, core.graph.input, list(core.graph.output), values)
