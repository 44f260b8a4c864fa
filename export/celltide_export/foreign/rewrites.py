"""Writes each node of a graph for one cell in the plainest operators of opset 17, whichever opset it came from."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper

from celltide.arrays import Array, Floats
from celltide_export.foreign.observation import Runner
from celltide_export.graphs import OPSET, Builder, attributes, tensor
from celltide_export.operands import Unsupported

REDUCTIONS = tuple(
    f"Reduce{kind}" for kind in ("Sum", "Mean", "Max", "Min", "Prod", "L1", "L2", "LogSum", "LogSumExp", "SumSquare")
)
_SINGLE_AXIS_SOFTMAX = 13  # before this opset, a softmax takes all the axes from the named one on
_MOST_RESIZED = 4096  # values along one axis


class Rewriting(Builder):
    """The new graph as far as it has grown. `seen` has the old graph's tensors from one run, and `opset` is its."""

    def __init__(self, values: dict[str, Array], seen: dict[str, Array], opset: int) -> None:
        super().__init__(values, "one cell")
        self.seen = seen
        self.opset = opset

    def constant_input(self, node: onnx.NodeProto, index: int) -> Array | None:
        """The value of an input that must not depend on the window, or None if it is left out."""
        name = node.input[index] if index < len(node.input) else ""
        if name and name not in self.values:
            raise Unsupported(f"its {node.op_type} ({node.name}) is steered by the window's values")
        return self.values[name] if name else None

    def output_shape(self, node: onnx.NodeProto) -> list[int]:
        return list(self.seen[node.output[0]].shape)

    def reshape_to_output(self, node: onnx.NodeProto, source: str) -> None:
        self.add("Reshape", source, np.array(self.output_shape(node), np.int64), to=node.output[0])

    def run_alone(self, node: onnx.NodeProto, feeds: list[dict[str, Array]]) -> list[Array]:
        """The node's first output for each feed. The inputs that a feed lacks keep the values that were seen."""
        fixed = [name for name in dict.fromkeys(node.input) if name and name not in feeds[0]]
        graph = helper.make_graph(
            [node],
            "one node",
            [tensor(name, *value.shape) for name, value in feeds[0].items()],
            [helper.make_empty_tensor_value_info(node.output[0])],
            [onnx.numpy_helper.from_array(self.values[name], name) for name in fixed],
        )
        opsets = [helper.make_opsetid("", self.opset)]
        model = helper.make_model(graph, opset_imports=opsets, ir_version=helper.find_min_ir_version_for(opsets))
        return [outputs[0] for outputs in Runner(model).run_each(feeds)]


_Rewrite = Callable[[Rewriting, onnx.NodeProto], None]
_REWRITES: dict[str, _Rewrite] = {}


def _rewrites(*kinds: str) -> Callable[[_Rewrite], _Rewrite]:
    def register(function: _Rewrite) -> _Rewrite:
        _REWRITES.update(dict.fromkeys(kinds, function))
        return function

    return register


def rewrite(graph: Rewriting, node: onnx.NodeProto) -> None:
    """Adds the nodes that compute this node's outputs."""
    _REWRITES.get(node.op_type, _keep)(graph, node)


def _keep(graph: Rewriting, node: onnx.NodeProto) -> None:
    """Keeps the node, without the attributes that opset 17 lacks. Those must have their default values."""
    if node.domain not in ("", "ai.onnx"):
        raise Unsupported(f"the core has no operation for its {node.op_type} ({node.name})")
    known = onnx.defs.get_schema(node.op_type, OPSET).attributes
    declared = onnx.defs.get_schema(node.op_type, graph.opset).attributes
    kept = {}
    for name, value in attributes(node).items():
        if name in known:
            kept[name] = value
            continue
        default = declared[name].default_value
        has_no_effect = set(value) == {1} if name == "dilations" else value == helper.get_attribute_value(default)
        if not has_no_effect:
            raise Unsupported(f"its {node.op_type} ({node.name}) sets {name}, which opset {OPSET} lacks")
    graph.add_like(node, *node.input, **kept)


@_rewrites("Reshape", "Flatten", "Squeeze", "Unsqueeze")
def _reshape(graph: Rewriting, node: onnx.NodeProto) -> None:
    graph.constant_input(node, 1)
    graph.reshape_to_output(node, node.input[0])


@_rewrites("Dropout")
def _dropout(graph: Rewriting, node: onnx.NodeProto) -> None:
    if np.any(graph.constant_input(node, 2)):
        raise Unsupported(f"its Dropout ({node.name}) was written in training mode")
    graph.add("Identity", node.input[0], to=node.output[0])
    for mask in filter(None, node.output[1:]):
        graph.values[mask] = graph.seen[mask]


@_rewrites("Cast", "CastLike")
def _cast(graph: Rewriting, node: onnx.NodeProto) -> None:
    """Floats of every width become float32."""
    dtype = graph.seen[node.output[0]].dtype
    to = TensorProto.FLOAT if dtype.kind == "f" else helper.np_dtype_to_tensor_dtype(dtype)
    graph.nodes.append(helper.make_node("Cast", node.input[:1], node.output, node.name, to=to))


@_rewrites("Concat")
def _concat(graph: Rewriting, node: onnx.NodeProto) -> None:
    graph.add_like(node, *(name for name in node.input if graph.seen[name].size), **attributes(node))


@_rewrites("Split")
def _split(graph: Rewriting, node: onnx.NodeProto) -> None:
    graph.constant_input(node, 1)
    axis = attributes(node).get("axis", 0)
    start = 0
    for name in node.output:
        end = start + graph.seen[name].shape[axis]
        if end > start:
            graph.add("Slice", node.input[0], [start], [end], [axis], to=name)
        start = end


@_rewrites(*REDUCTIONS)
def _reduction(graph: Rewriting, node: onnx.NodeProto) -> None:
    """Names the axes, in the place where opset 17 wants them."""
    settings = attributes(node)
    given = graph.constant_input(node, 1)
    axes = settings.get("axes", []) if given is None else given.ravel().tolist()
    rank = graph.seen[node.input[0]].ndim
    if not rank or (not axes and settings.get("noop_with_empty_axes")):
        source = graph.add("Unsqueeze", node.input[0], [rank])  # an axis of one value, to reduce over
        axes = [rank]
        keeps_axes = 0
    else:
        source = node.input[0]
        axes = axes or list(range(rank))
        keeps_axes = settings.get("keepdims", 1)
    if node.op_type == "ReduceSum":
        graph.add_like(node, source, axes, keepdims=keeps_axes)
    else:
        graph.add_like(node, source, axes=axes, keepdims=keeps_axes)


@_rewrites("Softmax", "LogSoftmax", "Hardmax")
def _softmax(graph: Rewriting, node: onnx.NodeProto) -> None:
    if graph.opset >= _SINGLE_AXIS_SOFTMAX:
        _keep(graph, node)
        return
    rows = math.prod(graph.output_shape(node)[: attributes(node).get("axis", 1)])
    flat = graph.add("Reshape", node.input[0], [rows, -1])
    graph.reshape_to_output(node, graph.add(node.op_type, flat, axis=-1))


def _dense_layer(
    graph: Rewriting, node: onnx.NodeProto, rows: str, matrix: str | Array, bias: str | Array | None
) -> None:
    """The product gets the node's name, by which export knows the layer."""
    product = graph.add("MatMul", rows, matrix)
    graph.nodes[-1].name = node.name
    if bias is None:
        graph.add("Identity", product, to=node.output[0])
    else:
        graph.add("Add", product, bias, to=node.output[0])


@_rewrites("Gemm")
def _gemm(graph: Rewriting, node: onnx.NodeProto) -> None:
    settings = attributes(node)

    def operand(name: str, is_transposed: bool, factor: float) -> Any:
        if name in graph.values:
            value = graph.values[name] * np.float32(factor)
            return np.ascontiguousarray(value.T) if is_transposed else value
        if is_transposed:
            name = graph.add("Transpose", name, perm=[1, 0])
        return name if factor == 1 else graph.add("Mul", name, float(factor))

    left = operand(node.input[0], settings.get("transA", False), 1)
    right = operand(node.input[1], settings.get("transB", False), settings.get("alpha", 1))
    has_bias = len(node.input) > 2 and node.input[2]
    _dense_layer(graph, node, left, right, operand(node.input[2], False, settings.get("beta", 1)) if has_bias else None)


@_rewrites("LinearRegressor")
def _linear_regressor(graph: Rewriting, node: onnx.NodeProto) -> None:
    """This and `Scaler` are how scikit-learn's linear models and scalers are written."""
    settings = attributes(node)
    if settings.get("post_transform", b"NONE") != b"NONE":
        raise Unsupported(f"its LinearRegressor ({node.name}) transforms its outputs")
    weights = np.array(settings["coefficients"], np.float32).reshape(settings.get("targets", 1), -1)
    bias = np.array(settings["intercepts"], np.float32) if "intercepts" in settings else None
    _dense_layer(graph, node, node.input[0], np.ascontiguousarray(weights.T), bias)


@_rewrites("Scaler")
def _scaler(graph: Rewriting, node: onnx.NodeProto) -> None:
    settings = attributes(node)
    centred = graph.add("Sub", node.input[0], np.array(settings["offset"], np.float32))
    graph.add("Mul", centred, np.array(settings["scale"], np.float32), to=node.output[0])


def _as_gather(graph: Rewriting, node: onnx.NodeProto, sources: list[str]) -> None:
    """Writes a node that only moves the values of `sources` as one Gather. Running it on their places shows which."""
    places = {}
    count = 0
    for name in dict.fromkeys(sources):
        shape = graph.seen[name].shape
        places[name] = count + np.arange(math.prod(shape), dtype=np.float32).reshape(shape)
        count += math.prod(shape)
    (moved,) = graph.run_alone(node, [places])
    rows = [graph.values[name].ravel() if name in graph.values else graph.add("Reshape", name, [-1]) for name in places]
    graph.add("Gather", graph.add("Concat", *rows, axis=0), moved.astype(np.int64), axis=0, to=node.output[0])


@_rewrites("GatherElements", "GatherND", "ReverseSequence")
def _fixed_gather(graph: Rewriting, node: onnx.NodeProto) -> None:
    if node.input[1] in graph.values:
        _as_gather(graph, node, [node.input[0]])
    else:
        _keep(graph, node)


@_rewrites("ScatterND", "ScatterElements")
def _fixed_scatter(graph: Rewriting, node: onnx.NodeProto) -> None:
    """This is how an assignment to a slice is written."""
    if node.input[1] in graph.values and attributes(node).get("reduction", b"none") == b"none":
        _as_gather(graph, node, [node.input[0], node.input[2]])
    else:
        _keep(graph, node)


@_rewrites("Trilu")
def _triangle(graph: Rewriting, node: onnx.NodeProto) -> None:
    graph.constant_input(node, 1)
    (kept,) = graph.run_alone(node, [{node.input[0]: np.ones(graph.output_shape(node), np.float32)}])
    graph.add("Where", kept > 0, node.input[0], 0.0, to=node.output[0])


@_rewrites("Pad")
def _pad(graph: Rewriting, node: onnx.NodeProto) -> None:
    amounts = graph.constant_input(node, 1)
    axes = graph.constant_input(node, 3)
    if attributes(node).get("mode") == b"wrap":
        _as_gather(graph, node, [node.input[0]])
        return
    assert amounts is not None
    pads = np.zeros((2, graph.seen[node.input[0]].ndim), np.int64)
    pads[:, slice(None) if axes is None else axes] = amounts.reshape(2, -1)
    graph.add_like(node, node.input[0], pads.ravel(), *node.input[2:3], **attributes(node))


def _resizing_matrix(graph: Rewriting, node: onnx.NodeProto, axis: int) -> Floats:
    """(outputs, inputs): what a Resize does along one axis. Its weights along each other axis add up to 1."""
    shape = graph.seen[node.input[0]].shape
    along_axis = [-1 if other == axis else 1 for other in range(len(shape))]
    impulses = [np.broadcast_to(row.reshape(along_axis), shape) for row in np.eye(shape[axis], dtype=np.float32)]
    responses = graph.run_alone(node, [{node.input[0]: impulse} for impulse in impulses])
    return np.stack(
        [np.moveaxis(response, axis, 0).reshape(response.shape[axis], -1)[:, 0] for response in responses], 1
    )


@_rewrites("Resize")
def _interpolation(graph: Rewriting, node: onnx.NodeProto) -> None:
    """Along each axis, an output is a weighted sum of a few inputs: one for the nearest, two for a line."""
    for index in range(1, len(node.input)):
        graph.constant_input(node, index)
    shape = graph.seen[node.input[0]].shape
    if max(shape) > _MOST_RESIZED or attributes(node).get("coordinate_transformation_mode") == b"tf_crop_and_resize":
        raise Unsupported(f"its Resize ({node.name}) crops, or has an axis of more than {_MOST_RESIZED} values")
    result = node.input[0]
    for axis, size in enumerate(shape):
        matrix = _resizing_matrix(graph, node, axis)
        if len(matrix) == size and np.allclose(matrix, np.eye(size), atol=1e-6):
            continue
        taps = int(np.count_nonzero(matrix, axis=1).max())
        heaviest = np.argsort(-np.abs(matrix), axis=1, kind="stable")[:, :taps]
        weights = np.take_along_axis(matrix, heaviest, axis=1)
        terms = []
        for places, factors in zip(heaviest.T, weights.T, strict=True):
            picked = graph.add("Gather", result, np.ascontiguousarray(places), axis=axis)
            terms.append(graph.add("Mul", picked, factors.reshape(-1, *[1] * (len(shape) - axis - 1)).copy()))
        result = terms[0]
        for term in terms[1:]:
            result = graph.add("Add", result, term)
    graph.add("Identity", result, to=node.output[0])
