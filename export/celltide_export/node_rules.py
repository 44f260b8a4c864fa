"""How each kind of ONNX node becomes operations of the core.

To support another kind, add one function with `@rule("Kind")`. It returns the addresses of the node's output, or
a list of them for several outputs. For a case that it cannot translate, it raises `node.refusal()`.
"""

from collections.abc import Callable

import numpy as np
import onnx

from celltide.arrays import Ints
from celltide_export.instructions import Function
from celltide_export.lowering import Lowering, Node
from celltide_export.operands import Held, Unsupported, Value

Rule = Callable[[Lowering, Node], Ints | list[Ints]]
RULES: dict[str, Rule] = {}

# These only rearrange elements.
MOVES = {
    "Reshape",
    "Flatten",
    "Transpose",
    "Squeeze",
    "Unsqueeze",
    "Slice",
    "Gather",
    "Split",
    "Expand",
    "Tile",
    "Identity",
}
# The core's element-wise functions are named as ONNX names them.
_ELEMENTWISE = [function.name.capitalize() for function in Function if function != Function.COPY]


def rule(*kinds: str) -> Callable[[Rule], Rule]:
    """Registers a function as the rule for these kinds of node."""

    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(kinds, function))
        return function

    return register


@rule(*MOVES)
def _move(lowering: Lowering, node: Node) -> list[Ints]:
    """Rearranges the addresses, which adds no operation to the plan."""
    return node.evaluated_on([node.operand(), *node.inputs[1:]])


@rule("Concat")
def _concat(lowering: Lowering, node: Node) -> Ints:
    return np.concatenate([lowering.held(value) for value in node.inputs], axis=node.attributes["axis"])


@rule("Cast")
def _cast(lowering: Lowering, node: Node) -> Ints:
    """Everything in a frame is a float already, the result of a comparison too."""
    if node.attributes["to"] != onnx.TensorProto.FLOAT:
        raise node.refusal()
    return node.operand()


@rule(*_ELEMENTWISE)
def _elementwise(lowering: Lowering, node: Node) -> Ints:
    if len(node.inputs) > 2:
        raise node.refusal()
    held = node.held_inputs()
    if _fold_into_layer(lowering, node):
        return held[0]
    output = node.output_names[0]
    if node.kind == "Mul" and len(held) == 2 and lowering.readers[output] == 1:
        lowering.factors[output] = held
    operands = [_for_this_cell(lowering, value, beside=held[0]) for value in node.inputs]
    return lowering.map(Function[node.kind.upper()], *operands)


def _fold_into_layer(lowering: Lowering, node: Node) -> bool:
    """Folds an activation or a bias into the layer whose output only this node reads. Returns whether it could."""
    index = next(index for index, value in enumerate(node.inputs) if isinstance(value, Held))
    source = node.input_names[index]
    if source not in lowering.open_layers or lowering.readers[source] != 1:
        return False
    ops = lowering.open_layers[source]
    if len(node.inputs) == 1 and node.kind != "Log":  # the core takes no logarithm as a layer's activation
        for op in ops:
            op.function = Function[node.kind.upper()]
        return True
    layer = ops[0]
    if node.kind != "Add" or layer.bias is None:
        return False
    addend = node.inputs[1 - index]
    if isinstance(addend, Held) or not addend.shape == node.inputs[index].at.shape[-1:] == (layer.width,):
        return False
    layer.bias = layer.bias + addend
    lowering.open_layers[node.output_names[0]] = ops  # an activation may still follow
    return True


def _for_this_cell(lowering: Lowering, value: Value, beside: Ints) -> Value:
    """The value, or of a constant that has a row for each cell, the row of the cell that is being computed."""
    if isinstance(value, Held) or value.ndim != beside.ndim:
        return value
    if len(beside) == 1 and 1 < len(value) == lowering.plan.cells:
        return Held(lowering.own_constants(value))
    return value


@rule("Neg")
def _negative(lowering: Lowering, node: Node) -> Ints:
    return lowering.map(Function.MUL, Held(node.operand()), np.array(-1.0))


@rule("Reciprocal")
def _reciprocal(lowering: Lowering, node: Node) -> Ints:
    return lowering.map(Function.DIV, np.array(1.0), Held(node.operand()))


@rule("Pow")
def _square(lowering: Lowering, node: Node) -> Ints:
    base = Held(node.operand())
    if not np.array_equal(node.inputs[1], 2):
        raise node.refusal()
    return lowering.map(Function.MUL, base, base)


@rule("LeakyRelu")
def _leaky_relu(lowering: Lowering, node: Node) -> Ints:
    """With a slope of at most 1, it is the larger of the value and the value times the slope."""
    values = Held(node.operand())
    slope = node.attributes.get("alpha", 0.01)
    if slope > 1:
        raise node.refusal()
    sloped = lowering.map(Function.MUL, values, np.array(slope))
    return lowering.map(Function.MAX, values, Held(sloped))


@rule("Clip")
def _clip(lowering: Lowering, node: Node) -> Ints:
    at = node.operand()
    for function, limit in zip((Function.MAX, Function.MIN), node.inputs[1:], strict=False):
        if limit is not None:
            at = lowering.map(function, Held(at), limit)
    return at


@rule("MatMul")
def _matrix_product(lowering: Lowering, node: Node) -> Ints:
    """A product of two computed matrices, or a dense layer without a bias."""
    held = node.held_inputs()
    if len(held) == 2 and held[0].ndim > 1 and held[1].ndim > 1:
        rows = held[0][..., None, :]
        columns = held[1].swapaxes(-1, -2)[..., None, :, :]
        return lowering.inner(rows, columns)
    at = node.operand()
    matrix = node.inputs[1]
    if matrix.ndim != 2:
        raise node.refusal()
    out = lowering.dense(node.name, at, matrix.T, np.zeros(matrix.shape[1], np.float32))
    lowering.leave_open(node)
    return out


@rule("Gemm")
def _dense_layer(lowering: Lowering, node: Node) -> Ints:
    at = node.operand()
    is_scaled = node.attributes.get("alpha", 1) != 1 or node.attributes.get("beta", 1) != 1
    if is_scaled or node.attributes.get("transA"):
        raise node.refusal()
    weights = node.inputs[1] if node.attributes.get("transB") else node.inputs[1].T
    bias = np.zeros(len(weights), np.float32)
    if node.optional_input(2) is not None:
        bias = bias + node.inputs[2]  # which may be one value for all outputs
    out = lowering.dense(node.name, at, weights, bias)
    lowering.leave_open(node)
    return out


def _is_plain_convolution(node: Node) -> bool:
    has_groups = node.attributes.get("group", 1) != 1
    has_strides = max(node.attributes.get("strides", [1])) != 1
    pads_automatically = node.attributes.get("auto_pad", b"NOTSET") != b"NOTSET"
    return not (has_groups or has_strides or pads_automatically)


@rule("Conv")
def _convolution(lowering: Lowering, node: Node) -> Ints:
    at = node.operand()
    weights = node.inputs[1]
    bias = node.optional_input(2)
    if bias is None:
        bias = np.zeros(len(weights), np.float32)
    pads = node.attributes.get("pads", [0, 0, 0, 0])
    dilations = node.attributes.get("dilations", [1])
    is_plain = _is_plain_convolution(node)
    if is_plain and at.ndim == 3:
        out = lowering.conv(at, weights, bias, pads, dilations[0])
    elif is_plain and at.ndim == 4 and len(at) == 1 and max(dilations) == 1:
        out = lowering.conv_2d(node.name, at, weights, bias, pads)
    else:
        raise Unsupported("it has a convolution with strides, groups, automatic padding or three dimensions")
    lowering.leave_open(node, count=len(at))  # an operation for each item of the batch
    return out


def _is_plain_gru(node: Node) -> bool:
    """Whether it is PyTorch's kind of GRU, and runs forwards over whole sequences from a state of zeros."""
    directions = len(node.inputs[1])
    has_lengths = node.optional_input(4) is not None
    has_first_state = np.any(node.optional_input(5))
    resets_as_pytorch = bool(node.attributes.get("linear_before_reset"))
    return directions == 1 and resets_as_pytorch and not has_lengths and not has_first_state


@rule("GRU")
def _gru(lowering: Lowering, node: Node) -> list[Ints]:
    """Its outputs are every step's state and the last state, each with an axis for the direction."""
    at = node.operand()
    if not _is_plain_gru(node):
        raise Unsupported("it has a GRU that runs both ways, or starts from a state")
    entering = node.inputs[1][0]
    recurrent = node.inputs[2][0]
    bias = node.optional_input(3)
    biases = np.zeros((2, len(entering))) if bias is None else bias.reshape(2, -1)
    every_state_is_read = lowering.readers[node.output_names[0]] > 0
    states = lowering.gru(node.name, at, entering, recurrent, biases, every_state_is_read)
    return [states[:, None], states[-1:]]


@rule("ReduceSum", "ReduceMean", "ReduceMax", "ReduceMin")
def _reduction(lowering: Lowering, node: Node) -> Ints:
    at = node.operand()
    axes = node.inputs[1].tolist() if len(node.inputs) > 1 else node.attributes.get("axes")
    if axes is None:
        raise node.refusal()
    kind = node.kind.removeprefix("Reduce")
    factors = lowering.factors.get(node.input_names[0])
    if lowering.sees_all_cells and kind == "Mean" and axes == [0] and len(at) == 1:
        out = lowering.cell_mean(at)
    elif factors and kind in ("Sum", "Mean") and axes in ([-1], [at.ndim - 1]):
        scale = 1 / at.shape[-1] if kind == "Mean" else 1
        out = lowering.inner(factors[0], factors[1], scale)[..., None]
    else:
        out = lowering.reduce(kind, at, axes)
    return out if node.attributes.get("keepdims", 1) else out.squeeze(tuple(axes))


@rule("Softmax")
def _softmax(lowering: Lowering, node: Node) -> Ints:
    return lowering.softmax(node.operand(), node.attributes.get("axis", -1))


def _operand_along_last_axis(node: Node) -> Ints:
    """The node's operand. A node that works along another axis is refused."""
    at = node.operand()
    if node.attributes.get("axis", -1) not in (-1, at.ndim - 1):
        raise node.refusal()
    return at


@rule("TopK")
def _largest_values(lowering: Lowering, node: Node) -> Ints:
    at = _operand_along_last_axis(node)
    indices_are_read = lowering.readers[node.output_names[1]] > 0
    if indices_are_read or not node.attributes.get("largest", 1):
        raise node.refusal()
    count = int(node.inputs[1].item())
    return lowering.sort(at)[..., :count]


@rule("LayerNormalization")
def _layer_normalisation(lowering: Lowering, node: Node) -> Ints:
    at = _operand_along_last_axis(node)
    gain = node.inputs[1]
    bias = node.optional_input(2)
    mean = lowering.reduce("Mean", at, [-1])
    centred = lowering.map(Function.SUB, Held(at), Held(mean))
    variance = lowering.inner(centred, centred, 1 / at.shape[-1])[..., None]
    variance = lowering.map(Function.ADD, Held(variance), np.array(node.attributes.get("epsilon", 1e-5)))
    deviation = lowering.map(Function.SQRT, Held(variance))
    standardised = lowering.map(Function.DIV, Held(centred), Held(deviation))
    scaled = lowering.map(Function.MUL, Held(standardised), gain)
    return scaled if bias is None else lowering.map(Function.ADD, Held(scaled), bias)
