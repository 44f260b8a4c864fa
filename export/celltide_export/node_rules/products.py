"""Products of matrices: dense layers, and those of attention, in which both factors are computed."""

import math

import numpy as np

from celltide.arrays import Array, Floats, Ints
from celltide_export.instructions import Function, Kind, Op
from celltide_export.lowering import Lowering, Node
from celltide_export.node_rules.registry import rule
from celltide_export.operands import Held, Value, array_of


def _linear_layer_before(lowering: Lowering, node: Node, at: Ints) -> Op | None:
    """The dense layer without an activation whose outputs are `at`, if only this node reads them."""
    source = node.input_names[0]
    if source not in lowering.open_layers or lowering.readers[source] != 1:
        return None
    layer = lowering.open_layers[source][0]
    is_linear = layer.kind == Kind.DENSE and layer.function == Function.COPY
    return layer if is_linear and layer.out in lowering.dense_inputs and layer.width == at.shape[-1] else None


def _dense(lowering: Lowering, node: Node, at: Ints, weights: Floats, bias: Floats) -> Ints:
    """A dense layer that a bias and an activation may join. Two in a row become one, where that has fewer weights."""
    earlier = _linear_layer_before(lowering, node, at)
    if earlier and earlier.weights is not None and earlier.depth * len(weights) < earlier.weights.size + weights.size:
        assert earlier.bias is not None
        at = lowering.dense_inputs[earlier.out]
        exact = weights.astype(np.float64)
        bias = (bias + exact @ earlier.bias).astype(np.float32)
        weights = (exact @ earlier.weights).astype(np.float32)
    out = lowering.dense(node.name, at, weights, bias)
    lowering.dense_inputs[int(out.flat[0])] = at
    lowering.leave_open(node)
    return out


def _reshaped(value: Value, shape: tuple[int, ...]) -> Value:
    return Held(value.at.reshape(shape)) if isinstance(value, Held) else value.reshape(shape)


def _is_one_matrix(value: Value) -> bool:
    """Whether it is a constant whose axes before the last two all have the size 1."""
    return not isinstance(value, Held) and math.prod(value.shape[:-2]) == 1


def _product(lowering: Lowering, layer: str, left: Value, right: Value) -> Ints:
    """(..., rows, depth) times (..., depth, width). The result may lack leading axes of size 1."""
    if isinstance(left, Held) and _is_one_matrix(right):
        weights = array_of(right).reshape(array_of(right).shape[-2:]).T
        return lowering.dense(layer, left.at, weights, np.zeros(len(weights), np.float32))
    if isinstance(right, Held) and _is_one_matrix(left):
        weights = array_of(left).reshape(array_of(left).shape[-2:])
        columns = right.at.swapaxes(-1, -2)
        return lowering.dense(layer, columns, weights, np.zeros(len(weights), np.float32)).swapaxes(-1, -2)
    lefts = lowering.held(left)
    rights = lowering.held(right)
    if lefts.shape[-2] == 1 or rights.shape[-1] == 1:  # with a vector, each result is one sum of products
        return lowering.inner(lefts[..., None, :], rights.swapaxes(-1, -2)[..., None, :, :])
    return lowering.matmul(lefts, rights)


@rule("MatMul")
def _matrix_product(lowering: Lowering, node: Node) -> Ints:
    left, right = node.inputs
    if isinstance(left, Held) and not isinstance(right, Held) and right.ndim == 2:
        return _dense(lowering, node, left.at, right.T, np.zeros(right.shape[1], np.float32))
    left_shape = array_of(left).shape
    right_shape = array_of(right).shape
    leading = np.broadcast_shapes(left_shape[:-2], right_shape[:-2])
    rows = left_shape[-2:-1]  # a vector has no such axis, and then neither has the result
    width = right_shape[-1:] if len(right_shape) > 1 else ()
    if not rows:
        left = _reshaped(left, (1, -1))
    if not width:
        right = _reshaped(right, (-1, 1))
    return _product(lowering, node.name, left, right).reshape((*leading, *rows, *width))


@rule("Gemm")
def _dense_layer(lowering: Lowering, node: Node) -> Ints:
    at = node.operand()
    is_scaled = node.attributes.get("alpha", 1) != 1 or node.attributes.get("beta", 1) != 1
    if is_scaled or node.attributes.get("transA"):
        raise node.refusal("with factors or a transposed input")
    weights = node.inputs[1] if node.attributes.get("transB") else node.inputs[1].T
    bias = np.zeros(len(weights), np.float32)
    if node.optional_input(2) is not None:
        bias = bias + node.inputs[2]  # which may be one value for all outputs
    return _dense(lowering, node, at, weights, bias)


def _grouped(value: Value, letters: str, groups: list[list[str]]) -> Value:
    """A tensor whose axes are named by `letters`, with one axis for each group of letters."""
    array: Array = array_of(value)
    order = [letters.index(letter) for group in groups for letter in group]
    shape = [math.prod(array.shape[letters.index(letter)] for letter in group) for group in groups]
    array = array.transpose(order).reshape(shape)
    return Held(array) if isinstance(value, Held) else array


@rule("Einsum")
def _einstein_sum(lowering: Lowering, node: Node) -> Ints:
    """An equation of two operands that is a product of matrices, once its axes are sorted."""
    equation = node.attributes["equation"].decode().replace(" ", "")
    operands, arrow, result = equation.partition("->")
    left, comma, right = operands.partition(",")
    shared = [letter for letter in left if letter in right and letter in result]
    summed = [letter for letter in left if letter in right and letter not in result]
    rows = [letter for letter in left if letter not in right]
    columns = [letter for letter in right if letter not in left]
    is_plain = arrow and comma and (left + right).isalpha() and len({*left}) + len({*right}) == len(left + right)
    if not is_plain or sorted(result) != sorted(shared + rows + columns):
        raise node.refusal(equation)
    sizes = dict(zip(left + right, array_of(node.inputs[0]).shape + array_of(node.inputs[1]).shape, strict=True))
    if array_of(node.inputs[0]).shape != tuple(sizes[letter] for letter in left):
        raise node.refusal("whose operands are broadcast")
    lefts = _grouped(node.inputs[0], left, [shared, rows, summed])
    rights = _grouped(node.inputs[1], right, [shared, summed, columns])
    letters = shared + rows + columns
    out = _product(lowering, node.name, lefts, rights).reshape([sizes[letter] for letter in letters])
    return out.transpose([letters.index(letter) for letter in result])
