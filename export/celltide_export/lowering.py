"""What a rule of lowering is given: the node that it translates, and the plan as far as it has grown."""

from collections import Counter
from typing import Any

import numpy as np
import onnx

from celltide.arrays import Array, Ints
from celltide_export.graphs import attributes, evaluate
from celltide_export.instructions import Function, Op
from celltide_export.operands import Held, Unsupported, Value
from celltide_export.operations import Operations
from celltide_export.plan import Plan


class Node:
    """An ONNX node with its inputs. Each of those is `Held`, a constant array, or None where it is left out."""

    def __init__(self, proto: onnx.NodeProto, inputs: list[Any]) -> None:
        self._proto = proto
        self.kind: str = proto.op_type
        self.name: str = proto.name
        self.attributes = attributes(proto)
        self.inputs = inputs
        self.input_names: list[str] = list(proto.input)
        self.output_names: list[str] = list(proto.output)

    def refusal(self, case: str = "") -> Unsupported:
        """The error to raise where the core cannot run this node. `case` says what is unusual about it."""
        variety = f" {case}" if case else ""
        return Unsupported(f"the core has no operation for its {self.kind}{variety} ({self.name})")

    def held_inputs(self) -> list[Ints]:
        """The addresses of the inputs that are not constant."""
        return [value.at for value in self.inputs if isinstance(value, Held)]

    def operand(self) -> Ints:
        """The addresses of the first input. The node is refused unless all its other inputs are constant."""
        first = self.inputs[0]
        if not isinstance(first, Held) or len(self.held_inputs()) > 1:
            raise self.refusal()
        return first.at

    def optional_input(self, index: int) -> Any:
        return self.inputs[index] if index < len(self.inputs) else None

    def evaluated_on(self, arrays: list[Any]) -> list[Array]:
        """What the node gives for these inputs, computed here and now."""
        named = {name: array for name, array in zip(self.input_names, arrays, strict=True) if name}
        return evaluate(self._proto, named)


class Lowering(Operations):
    """The core's operations, with what the rules must remember from node to node. Tensors go by their ONNX names."""

    def __init__(self, plan: Plan, readers: Counter[str], sees_all_cells: bool) -> None:
        super().__init__(plan)
        self.readers = readers  # how often each tensor is read
        self.sees_all_cells = sees_all_cells  # as a graph model does
        self.open_layers: dict[str, list[Op]] = {}  # by output: layers that a bias or an activation may still join
        self.factors: dict[str, list[Ints]] = {}  # by product: its two factors, for a sum to multiply as it goes
        self.dense_inputs: dict[int, Ints] = {}  # by the address of a dense layer's output: what the layer reads

    def apply(self, function: Function, *operands: Value | float) -> Held:
        """As `map`, for rules that chain functions: it takes plain numbers too, and its result is an operand."""
        values = [operand if isinstance(operand, Held) else np.asarray(operand) for operand in operands]
        return Held(self.map(function, *values))

    def choose(self, condition: Held, if_true: Value | float, if_false: Value | float) -> Held:
        """One value or the other, element by element. An infinity or a NaN in the one not chosen does no harm."""
        negation = self.apply(Function.SUB, 1.0, condition)
        chosen = self.apply(Function.MASK, if_true, condition)
        return self.apply(Function.ADD, chosen, self.apply(Function.MASK, if_false, negation))

    def leave_open(self, node: Node, count: int = 1) -> None:
        """Notes that the last `count` operations are the node's layer, which what follows may join."""
        self.open_layers[node.output_names[0]] = self.plan.ops[-count:]
