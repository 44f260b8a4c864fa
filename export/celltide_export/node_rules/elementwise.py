"""Arithmetic, element by element."""

import functools

import numpy as np

from celltide.arrays import Ints
from celltide_export.instructions import Function
from celltide_export.lowering import Lowering, Node
from celltide_export.node_rules.registry import rule
from celltide_export.operands import Held, Value

# The core's element-wise functions are named as ONNX names them.
_ELEMENTWISE = [function.name.capitalize() for function in Function if function not in (Function.COPY, Function.MASK)]
_OF_ANY_NUMBER = ("Min", "Max")  # of operands
_MOST_MULTIPLIED = 16  # a whole power up to this is taken by multiplying
_ALL_WHOLE = 2.0**23  # from here on, every float is a whole number


@rule(*_ELEMENTWISE)
def _elementwise(lowering: Lowering, node: Node) -> Ints:
    if node.kind in _OF_ANY_NUMBER and len(node.inputs) != 2:
        return _combined(lowering, Function[node.kind.upper()], node.inputs).at
    held = node.held_inputs()
    if _fold_into_layer(lowering, node):
        return held[0]
    output = node.output_names[0]
    if node.kind == "Mul" and len(held) == 2 and lowering.readers[output] == 1:
        lowering.factors[output] = held
    operands = [_for_this_cell(lowering, value, beside=held[0]) for value in node.inputs]
    return lowering.map(Function[node.kind.upper()], *operands)


def _combined(lowering: Lowering, function: Function, operands: list[Value]) -> Held:
    """A function of two operands, applied to any number of them from left to right."""
    first = Held(lowering.held(operands[0]))
    return functools.reduce(functools.partial(lowering.apply, function), operands[1:], first)


@rule("Sum", "Mean")
def _sum_of_operands(lowering: Lowering, node: Node) -> Ints:
    total = _combined(lowering, Function.ADD, node.inputs)
    return total.at if node.kind == "Sum" else lowering.apply(Function.DIV, total, len(node.inputs)).at


def _fold_into_layer(lowering: Lowering, node: Node) -> bool:
    """Folds an activation or a bias into the layer whose output only this node reads. Returns whether it could."""
    index = next(index for index, value in enumerate(node.inputs) if isinstance(value, Held))
    source = node.input_names[index]
    if source not in lowering.open_layers or lowering.readers[source] != 1:
        return False
    ops = lowering.open_layers[source]
    if Function[node.kind.upper()].is_activation:
        for op in ops:
            op.function = Function[node.kind.upper()]
        return True
    layer = ops[0]
    if node.kind != "Add" or layer.bias is None or layer.out not in lowering.dense_inputs:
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


def _whole_power(lowering: Lowering, base: Held, exponent: int) -> Held:
    """The power by repeated squaring, for an exponent from 1 up."""
    if exponent == 1:
        return base
    root = _whole_power(lowering, base, exponent // 2)
    square = lowering.apply(Function.MUL, root, root)
    return lowering.apply(Function.MUL, square, base) if exponent % 2 else square


@rule("Pow")
def _power(lowering: Lowering, node: Node) -> Ints:
    """A power that is not whole has a value only for a base from zero up."""
    apply = lowering.apply
    base = Held(node.operand())
    if node.inputs[1].size != 1:
        raise node.refusal("with several exponents")
    exponent = float(node.inputs[1].item())
    size = abs(exponent)
    if size == 0.5:
        power = apply(Function.SQRT, base)
    elif not size.is_integer():
        by_logarithm = apply(Function.EXP, apply(Function.MUL, apply(Function.LOG, base), size))
        power = apply(Function.MASK, by_logarithm, base)  # a power of zero is exactly zero
    elif 1 <= size <= _MOST_MULTIPLIED:
        power = _whole_power(lowering, base, int(size))
    else:
        raise node.refusal(f"with the exponent {exponent:g}")
    return power.at if exponent > 0 else apply(Function.DIV, 1.0, power).at


@rule("Clip")
def _clip(lowering: Lowering, node: Node) -> Ints:
    at = node.operand()
    for function, limit in zip((Function.MAX, Function.MIN), node.inputs[1:], strict=False):
        if limit is not None:
            at = lowering.map(function, Held(at), limit)
    return at


@rule("Sign")
def _sign(lowering: Lowering, node: Node) -> Ints:
    apply = lowering.apply
    values = Held(node.operand())
    return apply(Function.SUB, apply(Function.GREATER, values, 0.0), apply(Function.GREATER, 0.0, values)).at


@rule("Round", "Floor", "Ceil")
def _whole_number(lowering: Lowering, node: Node) -> Ints:
    """Adding a number whose last bit counts 1, and taking it away again, rounds to the nearest whole number."""
    apply = lowering.apply
    values = Held(node.operand())
    is_small = apply(Function.GREATER, _ALL_WHOLE, apply(Function.ABS, values))
    with_sign = lowering.choose(apply(Function.GREATER, 0.0, values), -_ALL_WHOLE, _ALL_WHOLE)
    shift = apply(Function.MASK, with_sign, is_small)
    nearest = apply(Function.SUB, apply(Function.ADD, values, shift), shift)
    if node.kind == "Floor":
        return apply(Function.SUB, nearest, apply(Function.GREATER, nearest, values)).at
    if node.kind == "Ceil":
        return apply(Function.ADD, nearest, apply(Function.GREATER, values, nearest)).at
    return nearest.at
