"""Nodes that work along an axis: sums, extremes, softmax and sorting."""

import numpy as np

from celltide.arrays import Ints
from celltide_export.instructions import MAX_SORTED, Function
from celltide_export.lowering import Lowering, Node
from celltide_export.node_rules.registry import rule
from celltide_export.operands import Held

_MOST_RUNNING_SUMS = 1024  # along one axis, as their matrix grows with the square


def _axes(node: Node) -> list[int]:
    """The axes that a reduction names. One over all axes is refused, as it would mix the cells."""
    axes = node.inputs[1].tolist() if len(node.inputs) > 1 else node.attributes.get("axes")
    if axes is None:
        raise node.refusal("over all axes")
    return list(axes)


def _as_declared(node: Node, out: Ints) -> Ints:
    """A reduction's result, without the reduced axes unless the node keeps them."""
    return out if node.attributes.get("keepdims", 1) else out.squeeze(tuple(_axes(node)))


@rule("ReduceSum", "ReduceMean", "ReduceMax", "ReduceMin")
def _reduction(lowering: Lowering, node: Node) -> Ints:
    at = node.operand()
    axes = _axes(node)
    kind = node.kind.removeprefix("Reduce")
    factors = lowering.factors.get(node.input_names[0])
    if lowering.sees_all_cells and kind == "Mean" and axes == [0] and len(at) == 1:
        out = lowering.cell_mean(at)
    elif factors and kind in ("Sum", "Mean") and axes in ([-1], [at.ndim - 1]):
        scale = 1 / at.shape[-1] if kind == "Mean" else 1
        out = lowering.inner(factors[0], factors[1], scale)[..., None]
    else:
        out = lowering.reduce(kind, at, axes)
    return _as_declared(node, out)


@rule("ReduceL1", "ReduceL2", "ReduceSumSquare")
def _length(lowering: Lowering, node: Node) -> Ints:
    values = Held(node.operand())
    if node.kind == "ReduceL1":
        terms = lowering.map(Function.ABS, values)
    else:
        terms = lowering.map(Function.MUL, values, values)
    total = lowering.reduce("Sum", terms, _axes(node))
    if node.kind == "ReduceL2":
        total = lowering.map(Function.SQRT, Held(total))
    return _as_declared(node, total)


def _log_sum_exp(lowering: Lowering, at: Ints, axes: list[int]) -> Held:
    """The largest value is taken out first, so that no power overflows."""
    apply = lowering.apply
    largest = Held(lowering.reduce("Max", at, axes))
    powers = apply(Function.EXP, apply(Function.SUB, Held(at), largest))
    total = Held(lowering.reduce("Sum", powers.at, axes))
    return apply(Function.ADD, apply(Function.LOG, total), largest)


@rule("ReduceLogSumExp")
def _soft_maximum(lowering: Lowering, node: Node) -> Ints:
    return _as_declared(node, _log_sum_exp(lowering, node.operand(), _axes(node)).at)


@rule("LogSoftmax")
def _log_softmax(lowering: Lowering, node: Node) -> Ints:
    at = node.operand()
    return lowering.map(Function.SUB, Held(at), _log_sum_exp(lowering, at, [node.attributes.get("axis", -1)]))


@rule("Softmax")
def _softmax(lowering: Lowering, node: Node) -> Ints:
    return lowering.softmax(node.operand(), node.attributes.get("axis", -1))


@rule("TopK")
def _largest_values(lowering: Lowering, node: Node) -> Ints:
    axis = node.attributes.get("axis", -1)
    rows = np.moveaxis(node.operand(), axis, -1)
    if lowering.readers[node.output_names[1]] > 0:
        raise node.refusal("whose indices are read")
    if rows.shape[-1] > MAX_SORTED:
        raise node.refusal(f"of more than {MAX_SORTED} values")
    ordered = lowering.sort(rows)
    if not node.attributes.get("largest", 1):
        ordered = ordered[..., ::-1]
    count = int(node.inputs[1].item())
    return np.moveaxis(ordered[..., :count], -1, axis)


@rule("CumSum")
def _running_sums(lowering: Lowering, node: Node) -> Ints:
    """A product with a triangle of ones, which stays in fp32."""
    at = node.operand()
    axis = int(node.inputs[1].item())
    length = at.shape[axis]
    if length > _MOST_RUNNING_SUMS:
        raise node.refusal(f"of more than {_MOST_RUNNING_SUMS} values")
    triangle = np.tri(length, k=-node.attributes.get("exclusive", 0), dtype=np.float32)
    if node.attributes.get("reverse"):
        triangle = triangle.T
    sums = lowering.dense("", np.moveaxis(at, axis, -1), triangle, np.zeros(length, np.float32))
    return np.moveaxis(sums, -1, axis)
