"""Lowers the nodes with which a graph model reads a cell's neighbours.

The model picks the neighbours' features with a Gather. It then sums them with a MatMul, or weighs them with a Mul
and takes a ReduceMax. The core does either in one operation, so the picked features are never laid out.
"""

from dataclasses import dataclass, replace

from celltide.arrays import Ints
from celltide_export.instructions import Function
from celltide_export.lowering import Lowering, Node
from celltide_export.node_rules import MOVES
from celltide_export.operands import Held


@dataclass(frozen=True)
class NeighbourTable:
    """The input `neighbours`, or a part of it, as the numbers of its columns."""

    columns: Ints


@dataclass(frozen=True)
class NeighbourFeatures:
    """Stands for (1, neighbours, width): the `features` of the cells in some `columns` of the table."""

    features: Ints
    columns: Ints
    weights: Ints | None = None  # that they have been multiplied by


def reads_neighbours(node: Node) -> bool:
    return any(isinstance(value, NeighbourTable | NeighbourFeatures) for value in node.inputs)


def lower_across_cells(lowering: Lowering, node: Node) -> Held | NeighbourTable | NeighbourFeatures:
    """The output of a node that reads neighbours."""
    match node.kind, node.inputs:
        case "Gather", [Held(features), NeighbourTable(columns)]:
            if features.ndim == columns.ndim == 2 and not node.attributes.get("axis"):
                return NeighbourFeatures(features, columns[0])
        case "Cast", [NeighbourTable() as table]:
            return table
        case kind, [NeighbourTable(columns), *constants] if kind in MOVES and not node.held_inputs():
            return NeighbourTable(node.evaluated_on([columns, *constants])[0])
        case "MatMul", [Held(weights), NeighbourFeatures() as picked]:
            if weights.size == len(picked.columns):
                total = lowering.neighbours(Function.ADD, picked.features, picked.columns, weights)
                return Held(total[None])
        case "Mul", [NeighbourFeatures() as picked, Held(weights)]:
            if weights.shape == (1, len(picked.columns), 1):
                return replace(picked, weights=weights)
        case "ReduceMax", [NeighbourFeatures() as picked]:
            if picked.weights is not None and node.attributes.get("axes") == [1]:
                largest = lowering.neighbours(Function.MAX, picked.features, picked.columns, picked.weights)
                return Held(largest[None] if node.attributes.get("keepdims", 1) else largest)
    raise node.refusal()
