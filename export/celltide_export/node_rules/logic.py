"""Comparisons, and choices by them. In a frame, true is the float 1 and false is 0."""

import numpy as np
import onnx

from celltide.arrays import Ints
from celltide_export.instructions import Function
from celltide_export.lowering import Lowering, Node
from celltide_export.node_rules.registry import rule
from celltide_export.operands import Held, array_of


def _negation(lowering: Lowering, truth: Held) -> Ints:
    return lowering.apply(Function.SUB, 1.0, truth).at


@rule("Cast")
def _cast(lowering: Lowering, node: Node) -> Ints:
    """Everything in a frame is a float already."""
    if node.attributes["to"] == onnx.TensorProto.BOOL:
        return _negation(lowering, lowering.apply(Function.EQUAL, Held(node.operand()), 0.0))
    if node.attributes["to"] != onnx.TensorProto.FLOAT:
        raise node.refusal(f"to {onnx.TensorProto.DataType.Name(node.attributes['to']).lower()}")
    return node.operand()


@rule("Less")
def _less(lowering: Lowering, node: Node) -> Ints:
    return lowering.map(Function.GREATER, *reversed(node.inputs))


@rule("GreaterOrEqual", "LessOrEqual")
def _at_least(lowering: Lowering, node: Node) -> Ints:
    """It is no negation of the opposite comparison, as a NaN makes both false."""
    apply = lowering.apply
    operands = node.inputs if node.kind == "GreaterOrEqual" else node.inputs[::-1]
    return apply(Function.ADD, apply(Function.GREATER, *operands), apply(Function.EQUAL, *operands)).at


@rule("Not")
def _not(lowering: Lowering, node: Node) -> Ints:
    return _negation(lowering, Held(node.operand()))


@rule("And", "Or")
def _and_or(lowering: Lowering, node: Node) -> Ints:
    return lowering.map(Function.MIN if node.kind == "And" else Function.MAX, *node.inputs)


@rule("Xor")
def _xor(lowering: Lowering, node: Node) -> Ints:
    return _negation(lowering, lowering.apply(Function.EQUAL, *node.inputs))


@rule("IsNaN")
def _is_nan(lowering: Lowering, node: Node) -> Ints:
    values = Held(node.operand())
    return _negation(lowering, lowering.apply(Function.EQUAL, values, values))


@rule("IsInf")
def _is_infinite(lowering: Lowering, node: Node) -> Ints:
    values = Held(node.operand())
    finds_positive = node.attributes.get("detect_positive", 1)
    finds_negative = node.attributes.get("detect_negative", 1)
    if finds_positive and finds_negative:
        return lowering.apply(Function.EQUAL, lowering.apply(Function.ABS, values), np.inf).at
    if not finds_positive and not finds_negative:
        return lowering.held(np.zeros(values.at.shape, np.float32))
    return lowering.apply(Function.EQUAL, values, np.inf if finds_positive else -np.inf).at


@rule("Where")
def _where(lowering: Lowering, node: Node) -> Ints:
    """A constant condition, such as attention's mask, chooses among addresses."""
    condition, if_true, if_false = node.inputs
    if isinstance(condition, Held):
        return lowering.choose(condition, if_true, if_false).at
    shape = np.broadcast_shapes(*(array_of(value).shape for value in node.inputs))
    sides = [value if isinstance(value, Held) else np.broadcast_to(value, shape) for value in (if_true, if_false)]
    return np.where(condition, lowering.held(sides[0]), lowering.held(sides[1]))
