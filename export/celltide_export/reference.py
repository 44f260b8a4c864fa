"""Runs ONNX graphs in NumPy, with onnx's reference evaluator, alike on every supported version of onnx."""

import numpy as np
import onnx
from onnx.reference import ReferenceEvaluator
from onnx.reference.op_run import OpRun

from celltide.arrays import Array


class GatherElements(OpRun):
    """Replaces onnx's own, which before onnx 1.24 fails or picks wrong values along an axis of more than 64."""

    op_domain = ""

    def _run(self, data: Array, indices: Array, axis: int = 0) -> tuple[Array]:
        places: list[Array] = list(np.indices(indices.shape, sparse=True))
        places[axis] = indices
        return (data[tuple(places)],)


def evaluator(graph: bytes | onnx.NodeProto, opset: int | None = None) -> ReferenceEvaluator:
    """An evaluator of a serialised model, or of one node of the given opset."""
    opsets = None if opset is None else {"": opset}
    return ReferenceEvaluator(graph, opsets=opsets, new_ops=[GatherElements])
