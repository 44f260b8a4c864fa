"""Nodes that only rearrange elements. They rearrange the addresses, which adds no operation to the plan."""

import numpy as np

from celltide.arrays import Ints
from celltide_export.lowering import Lowering, Node
from celltide_export.node_rules.registry import rule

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


@rule(*MOVES)
def _move(lowering: Lowering, node: Node) -> list[Ints]:
    return node.evaluated_on([node.operand(), *node.inputs[1:]])


@rule("Concat")
def _concat(lowering: Lowering, node: Node) -> Ints:
    return np.concatenate([lowering.held(value) for value in node.inputs], axis=node.attributes["axis"])


@rule("Pad")
def _pad(lowering: Lowering, node: Node) -> Ints:
    """A negative amount cuts values off."""
    at = node.operand()
    amounts = node.inputs[1].reshape(2, -1).T.tolist()  # before and after each axis
    kept = [
        slice(max(-before, 0), size - max(-after, 0)) for size, (before, after) in zip(at.shape, amounts, strict=True)
    ]
    at = at[tuple(kept)]
    pads = [(max(before, 0), max(after, 0)) for before, after in amounts]
    mode = node.attributes.get("mode", b"constant").decode()
    if mode != "constant":
        return np.pad(at, pads, mode)
    value = node.optional_input(2)
    return lowering.pad(at, pads, 0.0 if value is None else float(value.item()))
