"""Recurrent layers: LSTM, GRU and the plain RNN, in one direction or both. A stack of them is a node for each."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from celltide.arrays import Floats, Ints
from celltide_export.instructions import Function
from celltide_export.lowering import Lowering, Node
from celltide_export.node_rules.registry import rule
from celltide_export.operands import Held, Value, array_of

# The places of ONNX's optional inputs
_BIAS = 3
_LENGTHS = 4
_FIRST_STATE = 5
_FIRST_MEMORY = 6
_PEEPHOLES = 7

_USUAL_ACTIVATIONS = {"LSTM": [b"Sigmoid", b"Tanh", b"Tanh"], "GRU": [b"Sigmoid", b"Tanh"], "RNN": [b"Tanh"]}
# The GRU kernel applies the input weights value by value. With more inputs, a dense layer over all steps is faster.
_MOST_GRU_INPUTS = 32


class _Direction(NamedTuple):
    """One direction of a recurrent layer, with its steps in the order in which it takes them."""

    inputs: Ints  # (steps, batch, inputs)
    entering: Floats  # the weights of the input
    recurrent: Floats  # those of the state
    biases: Floats  # a row for each of the two
    first_state: Value  # (batch, hidden)
    first_memory: Value
    is_backward: bool

    def in_time_order(self, states: Ints) -> Ints:
        return states[::-1] if self.is_backward else states


def _refuse_unusual(node: Node) -> None:
    inputs = array_of(node.inputs[0])
    if any(isinstance(node.optional_input(place), Held) for place in (1, 2, _BIAS, _LENGTHS, _PEEPHOLES)):
        raise node.refusal("with computed weights or lengths")
    if node.attributes.get("layout"):
        raise node.refusal("with the batch first")
    lengths = node.optional_input(_LENGTHS)
    if lengths is not None and (lengths != len(inputs)).any():
        raise node.refusal("that stops before the last step")
    if np.any(node.optional_input(_PEEPHOLES)) or node.attributes.get("input_forget") or "clip" in node.attributes:
        raise node.refusal("with peepholes, coupled gates or clipping")
    directions = len(node.inputs[1])
    allowed = [None, _USUAL_ACTIVATIONS[node.kind] * directions]
    if node.kind == "RNN":
        allowed.append([b"Relu"] * directions)
    if node.attributes.get("activations") not in allowed:
        raise node.refusal("with unusual activations")


def _directions(lowering: Lowering, node: Node) -> list[_Direction]:
    _refuse_unusual(node)
    at = lowering.held(node.inputs[0])
    entering, recurrent = node.inputs[1:3]
    bias = node.optional_input(_BIAS)
    if bias is None:
        bias = np.zeros((len(entering), 2 * entering.shape[1]), np.float32)

    def first(place: int, index: int) -> Value:
        given = node.optional_input(place)
        if given is None:
            return np.zeros((at.shape[1], recurrent.shape[2]), np.float32)
        return Held(given.at[index]) if isinstance(given, Held) else given[index]

    directions = []
    for index in range(len(entering)):
        is_backward = index == 1 or node.attributes.get("direction") == b"reverse"
        direction = _Direction(
            inputs=at[::-1] if is_backward else at,
            entering=entering[index],
            recurrent=recurrent[index],
            biases=bias[index].reshape(2, -1),
            first_state=first(_FIRST_STATE, index),
            first_memory=first(_FIRST_MEMORY, index),
            is_backward=is_backward,
        )
        directions.append(direction)
    return directions


def _outputs(directions: list[_Direction], states: list[Ints]) -> list[Ints]:
    """ONNX's first two outputs, every step's state and the last, from each direction's (steps, batch, hidden)."""
    every = [direction.in_time_order(steps) for direction, steps in zip(directions, states, strict=True)]
    if len({len(steps) for steps in every}) > 1:  # only the last state is read, and a kernel kept no other
        every = [steps[-1:] for steps in every]
    return [np.stack(every, axis=1), np.stack([steps[-1] for steps in states])]


@rule("LSTM")
def _lstm(lowering: Lowering, node: Node) -> list[Ints]:
    directions = _directions(lowering, node)
    states = []
    memories = []
    for direction in directions:
        starts = np.stack([lowering.held(direction.first_state), lowering.held(direction.first_memory)], axis=1)
        weights = (direction.entering, direction.recurrent, direction.biases.sum(axis=0))
        sequences = zip(direction.inputs.swapaxes(0, 1), starts, strict=True)
        results = [lowering.lstm(node.name, inputs, *weights, start) for inputs, start in sequences]
        states.append(np.stack([result.states for result in results], axis=1))
        memories.append(np.stack([result.memory for result in results]))
    return [*_outputs(directions, states), np.stack(memories)]


_Step = Callable[[Ints, Held], Held]  # from the inputs' part of the gates and the state, the next state


def _step_by_step(lowering: Lowering, node: Node, direction: _Direction, step: _Step) -> Ints:
    """A recurrence in plain operations, which share their matrices from step to step."""
    from_inputs = lowering.dense(node.name, direction.inputs, direction.entering, direction.biases[0])
    state = Held(lowering.held(direction.first_state))
    states = []
    for gates in from_inputs:
        state = step(gates, state)
        states.append(state.at)
    return np.stack(states)


def _gru_step(lowering: Lowering, node: Node, direction: _Direction) -> _Step:
    apply = lowering.apply
    hidden = direction.recurrent.shape[1]
    gates = slice(0, 2 * hidden)  # the update gate and the reset gate
    candidates = slice(2 * hidden, None)

    def from_state(state: Held, part: slice) -> Held:
        return Held(lowering.dense(node.name, state.at, direction.recurrent[part], direction.biases[1][part]))

    def step(from_inputs: Ints, state: Held) -> Held:
        opened = apply(Function.SIGMOID, apply(Function.ADD, Held(from_inputs[:, gates]), from_state(state, gates)))
        update = Held(opened.at[:, :hidden])
        reset = Held(opened.at[:, hidden:])
        if node.attributes.get("linear_before_reset"):
            recalled = apply(Function.MUL, reset, from_state(state, candidates))
        else:
            recalled = from_state(apply(Function.MUL, reset, state), candidates)
        candidate = apply(Function.TANH, apply(Function.ADD, Held(from_inputs[:, candidates]), recalled))
        return apply(Function.ADD, candidate, apply(Function.MUL, update, apply(Function.SUB, state, candidate)))

    return step


def _fits_gru_kernel(node: Node, direction: _Direction) -> bool:
    """Whether it is PyTorch's kind of GRU, starts from a state of zeros, and has few inputs."""
    starts_at_zero = not isinstance(direction.first_state, Held) and not direction.first_state.any()
    resets_as_pytorch = bool(node.attributes.get("linear_before_reset"))
    return starts_at_zero and resets_as_pytorch and direction.inputs.shape[2] <= _MOST_GRU_INPUTS


@rule("GRU")
def _gru(lowering: Lowering, node: Node) -> list[Ints]:
    directions = _directions(lowering, node)
    every_state_is_read = lowering.readers[node.output_names[0]] > 0
    states = []
    for direction in directions:
        if _fits_gru_kernel(node, direction):
            weights = (direction.entering, direction.recurrent, direction.biases)
            states.append(lowering.gru(node.name, direction.inputs, *weights, every_state_is_read))
        else:
            states.append(_step_by_step(lowering, node, direction, _gru_step(lowering, node, direction)))
    return _outputs(directions, states)


def _rnn_step(lowering: Lowering, node: Node, direction: _Direction) -> _Step:
    activation = Function.RELU if b"Relu" in node.attributes.get("activations", []) else Function.TANH

    def step(from_inputs: Ints, state: Held) -> Held:
        from_state = lowering.dense(node.name, state.at, direction.recurrent, direction.biases[1])
        return lowering.apply(activation, lowering.apply(Function.ADD, Held(from_inputs), Held(from_state)))

    return step


@rule("RNN")
def _plain_recurrence(lowering: Lowering, node: Node) -> list[Ints]:
    directions = _directions(lowering, node)
    states = []
    for direction in directions:
        states.append(_step_by_step(lowering, node, direction, _rnn_step(lowering, node, direction)))
    return _outputs(directions, states)
