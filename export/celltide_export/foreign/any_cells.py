"""Turns a graph for one cell into one for any number of cells, each of which is computed on its own.

Every computed tensor gets a new first axis, for the cells. Constants stay as they are, and broadcast.
"""

import string
from collections.abc import Callable
from typing import Any

import numpy as np
import onnx
from onnx import helper, version_converter

from celltide.arrays import Array
from celltide.errors import CelltideError
from celltide.runtime.engines import Feeds
from celltide_export.foreign.observation import first_line, observe
from celltide_export.foreign.onnx_file import opset_of
from celltide_export.foreign.rewrites import REDUCTIONS
from celltide_export.graphs import OPSET, Builder, assemble, attributes, constants, table, tensor
from celltide_export.operands import Unsupported

_ELEMENTWISE = (
    *("Abs", "Acos", "Acosh", "Add", "And", "Asin", "Asinh", "Atan", "Atanh", "Cast", "Ceil", "Celu", "Clip", "Cos"),
    *("Cosh", "Div", "Elu", "Equal", "Erf", "Exp", "Floor", "Greater", "GreaterOrEqual", "HardSigmoid", "HardSwish"),
    *("Identity", "IsInf", "IsNaN", "LeakyRelu", "Less", "LessOrEqual", "Log", "Max", "Mean", "Min", "Mod", "Mul"),
    *("Neg", "Not", "Or", "PRelu", "Pow", "Reciprocal", "Relu", "Round", "Selu", "Shrink", "Sigmoid", "Sign", "Sin"),
    *("Sinh", "Softplus", "Softsign", "Sqrt", "Sub", "Sum", "Tan", "Tanh", "ThresholdedRelu", "Where", "Xor"),
)
_DEFAULT_AXIS = {"ArgMax": 0, "ArgMin": 0, "Gather": 0, "Hardmax": -1, "LogSoftmax": -1, "Softmax": -1, "TopK": -1}
# These treat each item along their first axis on its own.
_BATCH_FIRST = (
    *("AveragePool", "BatchNormalization", "Conv", "ConvTranspose", "GlobalAveragePool", "GlobalLpPool"),
    *("GlobalMaxPool", "InstanceNormalization", "LRN", "LpPool", "MaxPool"),
)
_SEQUENCE_INPUTS = (0, 5, 6)  # of a recurrent layer: the steps, the first state and the first memory
_LENGTHS_INPUT = 4


class _Widening(Builder):
    """The graph for any cells as far as it has grown. `seen` has each tensor as it is for one cell."""

    def __init__(self, values: dict[str, Array], seen: dict[str, Array]) -> None:
        super().__init__(values, "any cells")
        self.seen = seen

    def shape_of(self, name: str) -> list[int]:
        return list(self.seen[name].shape)

    def reshaped(self, name: str, *shape: int, to: str = "") -> str:
        return self.add("Reshape", name, np.array(shape, np.int64), to=to)

    def with_rank(self, name: str, rank: int) -> str:
        """An operand that broadcasts against tensors which have `rank` axes for one cell."""
        if not name or name in self.values or self.seen[name].ndim == rank:
            return name
        return self.reshaped(name, -1, *[1] * (rank - self.seen[name].ndim), *self.shape_of(name))

    def for_each_cell(self, name: str) -> str:
        """The tensor with an axis of cells, along which a constant is repeated."""
        if name not in self.values:
            return name
        cells = self.add("Gather", self.add("Shape", "series"), [0], axis=0)
        shape = self.add("Concat", cells, np.array(self.shape_of(name), np.int64), axis=0)
        return self.add("Expand", self.values[name][None], shape)

    def settings(self, node: onnx.NodeProto) -> list[Any]:
        """The values of a node's inputs after the first, which must be constant. One that is left out is ""."""
        if any(name not in self.values for name in node.input[1:] if name):
            raise Unsupported(f"its {node.op_type} ({node.name}) is steered by the window's values")
        return [name and self.values[name] for name in node.input[1:]]


_Rule = Callable[[_Widening, onnx.NodeProto], None]
_RULES: dict[str, _Rule] = {}


def _widens(*kinds: str) -> Callable[[_Rule], _Rule]:
    def register(function: _Rule) -> _Rule:
        _RULES.update(dict.fromkeys(kinds, function))
        return function

    return register


def _shifted(axes: Any) -> Array:
    """Where some axes lie once the cells are in front. Those that count from the end stay."""
    axes = np.asarray(axes)
    return np.where(axes < 0, axes, axes + 1).astype(axes.dtype)


@_widens(*_ELEMENTWISE)
def _elementwise(graph: _Widening, node: onnx.NodeProto) -> None:
    if node.op_type == "Clip":
        graph.settings(node)
    rank = graph.seen[node.output[0]].ndim
    graph.add_like(node, *(graph.with_rank(name, rank) for name in node.input), **attributes(node))


@_widens("Reshape")
def _reshape(graph: _Widening, node: onnx.NodeProto) -> None:
    graph.reshaped(node.input[0], -1, *graph.shape_of(node.output[0]), to=node.output[0])


@_widens("Transpose")
def _transpose(graph: _Widening, node: onnx.NodeProto) -> None:
    order = attributes(node).get("perm", range(graph.seen[node.input[0]].ndim)[::-1])
    graph.add_like(node, node.input[0], perm=[0, *(axis + 1 for axis in order)])


@_widens("Expand")
def _expand(graph: _Widening, node: onnx.NodeProto) -> None:
    graph.settings(node)
    shape = graph.shape_of(node.output[0])
    graph.add_like(node, graph.with_rank(node.input[0], len(shape)), [1, *shape])


@_widens("Tile")
def _tile(graph: _Widening, node: onnx.NodeProto) -> None:
    (repeats,) = graph.settings(node)
    graph.add_like(node, node.input[0], np.r_[1, repeats])


@_widens("Pad")
def _pad(graph: _Widening, node: onnx.NodeProto) -> None:
    pads = np.pad(graph.settings(node)[0].reshape(2, -1), [(0, 0), (1, 0)])
    graph.add_like(node, node.input[0], pads.ravel(), *node.input[2:], **attributes(node))


@_widens("Slice")
def _slice(graph: _Widening, node: onnx.NodeProto) -> None:
    starts, ends, *others = graph.settings(node)
    has_axes = len(node.input) > 3 and node.input[3]
    axes = others[0] if has_axes else np.arange(len(starts), dtype=starts.dtype)
    graph.add_like(node, node.input[0], starts, ends, _shifted(axes), *node.input[4:])


@_widens("Concat")
def _concat(graph: _Widening, node: onnx.NodeProto) -> None:
    graph.add_like(node, *map(graph.for_each_cell, node.input), axis=int(_shifted(attributes(node)["axis"])))


@_widens(*_DEFAULT_AXIS)
def _along_an_axis(graph: _Widening, node: onnx.NodeProto) -> None:
    settings = attributes(node)
    axis = settings.get("axis", _DEFAULT_AXIS[node.op_type])
    is_lookup = node.op_type == "Gather" and node.input[0] in graph.values and axis == 0  # as in an embedding
    if not is_lookup:
        graph.settings(node)
        settings["axis"] = int(_shifted(axis))
    graph.add_like(node, *node.input, **settings)


@_widens("GatherElements")
def _gather_elements(graph: _Widening, node: onnx.NodeProto) -> None:
    graph.add_like(node, *map(graph.for_each_cell, node.input), axis=int(_shifted(attributes(node).get("axis", 0))))


@_widens("CumSum")
def _running_sums(graph: _Widening, node: onnx.NodeProto) -> None:
    graph.add_like(node, node.input[0], _shifted(graph.settings(node)[0]), **attributes(node))


@_widens(*REDUCTIONS)
def _reduction(graph: _Widening, node: onnx.NodeProto) -> None:
    settings = attributes(node)
    if "axes" in settings:
        settings["axes"] = _shifted(settings["axes"]).tolist()
    graph.add_like(node, node.input[0], *map(_shifted, graph.settings(node)), **settings)


@_widens("MatMul")
def _matrix_product(graph: _Widening, node: onnx.NodeProto) -> None:
    left, right = node.input
    if right in graph.values and graph.seen[right].ndim <= 2:
        graph.add_like(node, left, right)
        return
    shapes = [graph.shape_of(left), graph.shape_of(right)]
    if len(shapes[0]) == 1:
        shapes[0].insert(0, 1)
    if len(shapes[1]) == 1:
        shapes[1].append(1)
    rank = max(map(len, shapes))
    factors: list[str | Array] = []
    for name, shape in zip(node.input, shapes, strict=True):
        is_constant = name in graph.values
        ones = [1] * (rank - len(shape))
        factors.append(graph.values[name].reshape(shape) if is_constant else graph.reshaped(name, -1, *ones, *shape))
    graph.reshaped(graph.add("MatMul", *factors), -1, *graph.shape_of(node.output[0]), to=node.output[0])


@_widens("Einsum")
def _einstein_sum(graph: _Widening, node: onnx.NodeProto) -> None:
    equation = attributes(node)["equation"].decode().replace(" ", "")
    operands, arrow, result = equation.partition("->")
    if not arrow:
        raise Unsupported(f"its Einsum ({node.name}) does not name the axes of its result")
    cells = next(letter for letter in string.ascii_letters if letter not in equation)
    named = zip(node.input, operands.split(","), strict=True)
    terms = [term if name in graph.values else cells + term for name, term in named]
    graph.add_like(node, *node.input, equation=f"{','.join(terms)}->{cells}{result}")


@_widens(*_BATCH_FIRST)
def _batch_first(graph: _Widening, node: onnx.NodeProto) -> None:
    """The cells join the batch."""
    graph.settings(node)
    if any(node.output[1:]):
        raise Unsupported(f"the core has no operation for the second output of its {node.op_type} ({node.name})")
    batch = graph.reshaped(node.input[0], -1, *graph.shape_of(node.input[0])[1:])
    result = graph.add(node.op_type, batch, *node.input[1:], **attributes(node))
    graph.nodes[-1].name = node.name
    graph.reshaped(result, -1, *graph.shape_of(node.output[0]), to=node.output[0])


@_widens("LayerNormalization")
def _layer_normalisation(graph: _Widening, node: onnx.NodeProto) -> None:
    """In plain steps, as the TensorRT of JetPack 5 lacks this operator."""
    graph.settings(node)
    if any(node.output[1:]):
        raise Unsupported(f"its LayerNormalization ({node.name}) gives its mean or its deviation")
    settings = attributes(node)
    rank = graph.seen[node.input[0]].ndim
    axes = list(range(settings.get("axis", -1) % rank - rank, 0))
    centred = graph.add("Sub", node.input[0], graph.add("ReduceMean", node.input[0], axes=axes))
    variance = graph.add("ReduceMean", graph.add("Pow", centred, 2.0), axes=axes)
    deviation = graph.add("Sqrt", graph.add("Add", variance, settings.get("epsilon", 1e-5)))
    scaled = graph.add("Mul", graph.add("Div", centred, deviation), node.input[1])
    has_bias = len(node.input) > 2 and node.input[2]
    graph.add("Add", scaled, node.input[2] if has_bias else 0.0, to=node.output[0])


@_widens("LSTM", "GRU", "RNN")
def _recurrence(graph: _Widening, node: onnx.NodeProto) -> None:
    """The cells join the batch, which is the last axis but one of the inputs and the outputs."""
    inputs = list(node.input)
    steps, batch = graph.shape_of(inputs[0])[:2]
    for place, name in enumerate(node.input):
        if not name:
            continue
        is_constant = name in graph.values
        if place in _SEQUENCE_INPUTS[1:] and is_constant and not graph.values[name].any():
            inputs[place] = ""
        elif place in _SEQUENCE_INPUTS:
            outer, _, width = graph.shape_of(name)
            cells_inside = graph.add("Transpose", graph.for_each_cell(name), perm=[1, 0, 2, 3])
            inputs[place] = graph.reshaped(cells_inside, outer, -1, width)
        elif not is_constant or (place == _LENGTHS_INPUT and (graph.values[name] != steps).any()):
            raise Unsupported(f"its {node.op_type} ({node.name}) has computed weights, or stops before the last step")
        elif place == _LENGTHS_INPUT:
            inputs[place] = ""
    joined = [name and f"joined/{name}" for name in node.output]
    graph.nodes.append(helper.make_node(node.op_type, inputs, joined, node.name, **attributes(node)))
    for name in filter(None, node.output):
        *outer_axes, _, hidden = graph.shape_of(name)
        parted = graph.reshaped(f"joined/{name}", *outer_axes, -1, batch, hidden)
        cells_axis = len(outer_axes)
        graph.add("Transpose", parted, perm=[cells_axis, *range(cells_axis), cells_axis + 1, cells_axis + 2], to=name)


def _declared(feeds: Feeds, width: int) -> tuple[list[onnx.ValueInfoProto], list[onnx.ValueInfoProto]]:
    """The inputs and the outputs of a graph for any cells."""
    return [table(name, *feed.shape[1:]) for name, feed in feeds.items()], [table("outputs", width)]


def for_any_cells(one_cell: onnx.ModelProto, feeds: Feeds) -> onnx.ModelProto:
    """The graph with a free axis of cells. Raises `Unsupported` for a node that cannot be given one."""
    graph = _Widening(constants(one_cell), observe(one_cell, feeds))
    # Inside, a tensor of (1, width) for one cell is (cells, 1, width).
    inside = {name: graph.reshaped(name, -1, *feed.shape) for name, feed in feeds.items()}
    inside["outputs"] = "inside/outputs"
    for name, renamed in inside.items():
        graph.seen[renamed] = graph.seen[name]
    for original in one_cell.graph.node:
        if original.op_type not in _RULES:
            raise Unsupported(f"the core has no operation for its {original.op_type} ({original.name})")
        node = onnx.NodeProto()
        node.CopyFrom(original)
        node.input[:] = [inside.get(name, name) for name in original.input]
        node.output[:] = [inside.get(name, name) for name in original.output]
        _RULES[node.op_type](graph, node)
    width = graph.seen["outputs"].size
    graph.reshaped(inside["outputs"], -1, width, to="outputs")
    return assemble(graph.nodes, *_declared(feeds, width), graph.values)


def cell_by_cell(framed: onnx.ModelProto, feeds: Feeds, reason: str) -> onnx.ModelProto:
    """A graph that runs the framed one in a loop over the cells. It is slow, but serves any operator of opset 17.

    `reason` says why there is no better way, for the error if this one fails too.
    """
    way_out = f"Write the network with opset {OPSET}, or build that part from plainer layers. Nothing was written."
    if any(node.domain not in ("", "ai.onnx") for node in framed.graph.node):
        raise CelltideError(f"{reason}, and TensorRT has none either. Only neural and linear models can be exported.")
    try:
        model = framed if opset_of(framed) == OPSET else version_converter.convert_version(framed, OPSET)
    except Exception as error:  # its C++ raises errors of several types
        raise CelltideError(f"{reason}, and its opset cannot be changed ({first_line(error)}). {way_out}") from None
    body = onnx.GraphProto()
    body.CopyFrom(model.graph)
    for node in body.node:  # the frame's own nodes are the only ones that touch these names
        node.input[:] = [f"row/{name}" if name in feeds else name for name in node.input]
        node.output[:] = ["row/outputs" if name == "outputs" else name for name in node.output]
    width = observe(framed, feeds)["outputs"].size
    inputs = [tensor(f"row/{name}", *feed.shape[1:]) for name, feed in feeds.items()]
    body = helper.make_graph(body.node, "one cell", inputs, [tensor("row/outputs", 1, width)], body.initializer)
    graph = Builder({}, "any cells")
    graph.add("Reshape", graph.add("Scan", *feeds, body=body, num_scan_inputs=len(feeds)), [-1, width], to="outputs")
    return assemble(graph.nodes, *_declared(feeds, width), graph.values)
