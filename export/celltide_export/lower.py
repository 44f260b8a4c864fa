"""Lowers a traced network to a native plan, by running it for one cell and one step on addresses in place of values.

Reshaping, slicing and joining only rearrange addresses, and cost nothing. `node_rules` says what each node becomes.
"""

import math
from typing import Any

import numpy as np
import onnx

from celltide.arrays import Ints
from celltide.runtime.manifest import Manifest
from celltide_export.graphs import constants, uses
from celltide_export.lowering import Lowering, Node
from celltide_export.neighbour_rules import NeighbourTable, lower_across_cells, reads_neighbours
from celltide_export.node_rules import RULES
from celltide_export.operands import Held, array_of
from celltide_export.plan import Plan


def _input_value(declared: onnx.ValueInfoProto, plan: Plan) -> Held | NeighbourTable:
    """What stands for an input of the network. Its free axes, the cells and the steps, get the size 1."""
    shape = [axis.dim_value or 1 for axis in declared.type.tensor_type.shape.dim]
    offsets = np.arange(math.prod(shape)).reshape(shape)
    if declared.name == "neighbours":
        return NeighbourTable(offsets)
    return Held(plan.port(declared.name, offsets.size) + offsets)


def _lower_node(lowering: Lowering, node: Node) -> list[Any]:
    """Adds what the node computes to the plan, and returns what stands for each of its outputs."""
    if reads_neighbours(node):
        return [lower_across_cells(lowering, node)]
    if node.kind == "Shape" or not node.held_inputs():  # the result is a constant
        return node.evaluated_on([array_of(value) for value in node.inputs])
    if node.kind not in RULES:
        raise node.refusal()
    try:
        outputs = RULES[node.kind](lowering, node)
    except (ValueError, IndexError, KeyError, TypeError, AttributeError) as error:
        # A foreign graph may use an operator in a way that its rule did not foresee.
        raise node.refusal("as it is used here") from error
    if isinstance(outputs, list):
        return [Held(at) for at in outputs]
    return [Held(outputs)]


def lower(core: onnx.ModelProto, lags: Ints, manifest: Manifest, cells: int = 0) -> Plan:
    """The plan of a traced network. Raises `Unsupported` if that needs an operation which the core lacks.

    `lags` are the places in the window that it reads. `cells` is the number of cells that it has weights for.
    """
    plan = Plan(lags, stepwise=manifest.stepwise is not None, cells=cells)
    lowering = Lowering(plan, uses(core), sees_all_cells=manifest.graph is not None)
    values: dict[str, Any] = dict(constants(core))
    for declared in core.graph.input:
        values[declared.name] = _input_value(declared, plan)
    for proto in core.graph.node:
        inputs = [values[name] if name else None for name in proto.input]
        outputs = _lower_node(lowering, Node(proto, inputs))
        values.update(zip(proto.output, outputs, strict=False))  # a rule may leave out outputs that nothing reads
    result = lowering.held(values["outputs"])
    plan.finish(lowering.flat(result))
    return plan
