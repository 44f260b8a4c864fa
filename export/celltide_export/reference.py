"""Runs ONNX graphs in NumPy, with onnx's reference evaluator, alike on every supported version of onnx."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import onnx
from onnx import helper
from onnx.reference import ReferenceEvaluator
from onnx.reference.op_run import OpRun

from celltide.arrays import Array
from celltide.runtime.engines.onnxruntime import session


class GatherElements(OpRun):
    """Replaces onnx's own, which before onnx 1.24 fails or picks wrong values along an axis of more than 64."""

    op_domain = ""

    def _run(self, data: Array, indices: Array, axis: int = 0) -> tuple[Array]:
        places: list[Array] = list(np.indices(indices.shape, sparse=True))
        places[axis] = indices
        return (data[tuple(places)],)


class _OnOnnxRuntime(OpRun):
    """Hands one node to ONNX Runtime. A subclass is named for the kind of node that it takes."""

    op_domain = ""

    def _run(self, *inputs: Array | None, **attributes: Any) -> tuple[Array, ...]:
        node = self.onnx_node
        named = zip(node.input, inputs, strict=True)
        values = {name: onnx.numpy_helper.from_array(value, name) for name, value in named if value is not None}
        outputs = [helper.make_empty_tensor_value_info(name) for name in node.output if name]
        graph = helper.make_graph([node], "one node", [], outputs, list(values.values()))
        opsets = [helper.make_opsetid("", self.run_params["opsets"][""])]
        model = helper.make_model(graph, opset_imports=opsets, ir_version=helper.find_min_ir_version_for(opsets))
        results = iter(session(model.SerializeToString()).run(None, {}))
        return tuple(next(results) if name else np.zeros(0) for name in node.output)


def evaluator(
    graph: bytes | onnx.NodeProto, opset: int | None = None, on_onnxruntime: Iterable[str] = ()
) -> ReferenceEvaluator:
    """An evaluator of a serialised model, or of one node of the given opset.

    It leaves the kinds of node in `on_onnxruntime` to ONNX Runtime.
    """
    opsets = None if opset is None else {"": opset}
    handed_over = [type(kind, (_OnOnnxRuntime,), {}) for kind in on_onnxruntime]
    return ReferenceEvaluator(graph, opsets=opsets, new_ops=[GatherElements, *handed_over])
