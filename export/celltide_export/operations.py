"""The core's operations: a method for each, which adds it to a plan and returns the addresses of its result.

`at` is the input, as the address of each element. Nothing here knows ONNX: `node_rules` translates from that.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from celltide import _native
from celltide.arrays import Array, Floats, Ints
from celltide_export.instructions import MAX_SORTED, Flag, Function, Kind, Op, padded
from celltide_export.operands import (
    VALUES_FOR_A_COST,
    EvenMatrices,
    Held,
    Operands,
    Unsupported,
    Value,
    array_of,
    gathering_cost,
    rows_are_whole,
    without_repeats,
)

_MAX_ROWS = _native.CT_MAX_SIDE  # of one element-wise operation
_COST_OF_A_ROW = 2  # beside that of its values, in the units of `gathering_cost`
_FEW_RESULTS = 4  # with fewer than this, a kernel works along each row, and not on many rows side by side
# An LSTM takes so many steps at a time, so that the inputs' part of its gates stays in the cache until it is read.
_LSTM_STEPS = 32
_LEAST_INT8_INPUTS = 8  # of an LSTM's step; fewer cost more to quantize than to multiply
_LEAST_REORDERED = 2048  # values; a smaller operand is gathered if its axes lie in another order
NO_ADDRESS = -1


class _MapOperand(NamedTuple):
    source: int | Floats  # an address, or a constant
    stride: int  # from row to row; 0 if all rows read the same
    flags: int


def _broadcast(operand: Value, shape: tuple[int, ...], rows: int) -> Array:
    """The operand at the result's shape, cut into rows, without the rows or columns that only repeat."""
    return without_repeats(np.broadcast_to(array_of(operand), shape).reshape(rows, -1))


def _cheapest_row_count(operands: Sequence[Value], shape: tuple[int, ...]) -> int:
    """The number of rows in which an element-wise result of this shape costs least."""

    def cost(rows: int) -> float:
        width = math.prod(shape) // rows
        held = [operand for operand in operands if isinstance(operand, Held)]
        gathering = sum(gathering_cost(_broadcast(operand, shape, rows)) for operand in held)
        return rows * (_COST_OF_A_ROW + math.ceil(width / VALUES_FOR_A_COST)) + gathering

    counts = [math.prod(shape[:axis]) for axis in range(len(shape) + 1)]
    return min((count for count in counts if count <= _MAX_ROWS), key=cost)


def _order_in_memory(operands: Sequence[Value], shape: tuple[int, ...]) -> list[int] | None:
    """For a large operand that lies transposed, the order of axes in which its rows are whole. Otherwise None."""
    whole = [operand.at for operand in operands if isinstance(operand, Held) and operand.at.shape == shape]
    if not whole or whole[0].size < _LEAST_REORDERED or rows_are_whole(whole[0].squeeze()):
        return None
    at = whole[0]

    def distance_along(axis: int) -> float:
        return abs(int(at.take(1, axis).flat[0] - at.flat[0])) if shape[axis] > 1 else math.inf

    order = sorted(range(len(shape)), key=distance_along, reverse=True)
    return order if rows_are_whole(at.transpose(order)) else None


def _transposed(operand: Value, order: list[int]) -> Value:
    """The operand with as many axes as `order` has, in that order."""
    array = array_of(operand)
    array = array.reshape((1,) * (len(order) - array.ndim) + array.shape).transpose(order)
    return Held(array) if isinstance(operand, Held) else array


def _reduces_best_along_rows(terms: Ints) -> bool:
    """Whether (terms, results) is best reduced with each result's terms laid out as one row."""
    results = terms.shape[1]
    if results > 1 and rows_are_whole(terms):
        return False
    return results < _FEW_RESULTS or gathering_cost(terms.T) < gathering_cost(terms)


def _padded_gates(gates: Array, hidden: int) -> Floats:
    """(gates × hidden, ...), with each gate padded to whole vectors. The units that this adds stay at zero."""
    other_axes = gates.shape[1:]
    count = len(gates) // hidden
    wide = np.zeros((count, padded(hidden), *other_axes), np.float32)
    wide[:, :hidden] = gates.reshape(count, hidden, *other_axes)
    return wide.reshape(count * padded(hidden), *other_axes)


def _padded_recurrence(recurrent: Floats) -> Floats:
    """(gates × hidden, hidden), with each gate and the state padded to whole vectors."""
    hidden = recurrent.shape[1]
    return np.pad(_padded_gates(recurrent, hidden), ((0, 0), (0, padded(hidden) - hidden)))


def _kernel_at_each_column(weights: Floats, width: int, left: int, right: int) -> Floats:
    """(columns, outputs, height, width, channels): a 2D kernel at each of its places across a padded image."""
    outputs, channels, kernel_height, kernel_width = weights.shape
    padded_width = left + width + right
    columns = padded_width - kernel_width + 1
    kernels = np.zeros((columns, outputs, kernel_height, padded_width, channels), np.float32)
    for column in range(columns):
        kernels[column, :, :, column : column + kernel_width] = weights.transpose(0, 2, 3, 1)
    return kernels[:, :, :, left : left + width]  # the padding is zero, so its weights are left out


class LstmResult(NamedTuple):
    states: Ints  # (steps, hidden)
    memory: Ints  # after the last step


class Operations(Operands):
    def held(self, value: Value) -> Ints:
        """The value's addresses. A constant is first copied into the frame."""
        return value.at if isinstance(value, Held) else self.map(Function.COPY, value)

    def own_constants(self, values: Floats) -> Ints:
        """From (cells, ...), the row of the cell that is being computed."""
        table = values.astype(np.float32).ravel()
        shape = (1, *values.shape[1:])
        return self._add_packed(Kind.RECALL, shape, a=table, width=values[0].size, flags=Flag.A_CONSTANT)

    def map(self, function: Function, *operands: Value) -> Ints:
        """A function of one or two operands, element by element, with NumPy's broadcasting."""
        shape = np.broadcast_shapes(*(array_of(operand).shape for operand in operands))
        order = _order_in_memory(operands, shape)
        if order:
            reordered = [_transposed(operand, order) for operand in operands]
            return self.map(function, *reordered).transpose(np.argsort(order))
        rows = _cheapest_row_count(operands, shape)
        first = self._map_operand(operands[0], shape, rows, Flag.A_SCALAR, Flag.A_CONSTANT)
        second = _MapOperand(source=0, stride=0, flags=Flag.B_SCALAR)
        if len(operands) > 1:
            second = self._map_operand(operands[1], shape, rows, Flag.B_SCALAR, Flag.B_CONSTANT)
        return self._add_packed(
            Kind.MAP,
            shape,
            function=function,
            flags=first.flags | second.flags,
            a=first.source,
            b=second.source,
            rows=rows,
            width=math.prod(shape) // rows,
            depth=first.stride,
            stride=second.stride,
        )

    def _map_operand(
        self, operand: Value, shape: tuple[int, ...], rows: int, scalar_flag: Flag, constant_flag: Flag
    ) -> _MapOperand:
        table = _broadcast(operand, shape, rows)
        flags = scalar_flag if table.shape[1] == 1 else 0
        if isinstance(operand, Held):
            laid_out = self.even_rows(table)
            return _MapOperand(laid_out.first, laid_out.stride, flags)
        stride = table.shape[1] if len(table) > 1 else 0
        return _MapOperand(table.astype(np.float32).ravel(), stride, flags | constant_flag)

    def dense(self, layer: str, at: Ints, weights: Floats, bias: Floats) -> Ints:
        """A dense layer along the last axis, with weights of (outputs, inputs)."""
        rows = at.reshape(-1, at.shape[-1])
        source = self.even_rows(rows)
        out = self.rows_out(len(rows), len(weights))
        op = Op(
            Kind.DENSE,
            out=int(out[0, 0]),
            a=source.first,
            stride=source.stride,
            rows=len(rows),
            depth=rows.shape[1],
            width=len(weights),
            weights=weights,
            bias=bias,
            layer=layer,
        )
        self.plan.ops.append(op)
        return out.reshape(*at.shape[:-1], -1)

    def matmul(self, left: Ints, right: Ints) -> Ints:
        """The products of (..., rows, depth) and (..., depth, width), with NumPy's broadcasting."""
        leading = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])

        def laid_out(at: Ints) -> EvenMatrices:
            matrices = self.even_matrices(at.reshape(-1, *at.shape[-2:]))
            starts = np.broadcast_to(matrices.starts.reshape(at.shape[:-2]), leading)
            return EvenMatrices(starts.ravel(), matrices.stride)

        lefts = laid_out(left)
        rights = laid_out(right)
        rows, depth = left.shape[-2:]
        width = right.shape[-1]
        return self._add_packed(
            Kind.MATMUL,
            (*leading, rows, width),
            a=len(lefts.starts),
            b=rights.stride,
            stride=lefts.stride,
            rows=rows,
            depth=depth,
            width=width,
            places=np.stack([lefts.starts, rights.starts], axis=1).ravel(),
        )

    def mix(self, taps: Ints, width: int, weights: Floats, bias: Floats) -> Ints:
        """(outputs, width): sums of the rows that begin at `taps`, weighted by (outputs, taps)."""
        out = self.rows_out(len(weights), width)
        data = np.r_[bias, weights.ravel()]
        op = Op(Kind.CONV, int(out[0, 0]), rows=len(weights), depth=len(taps), width=width, places=taps, data=data)
        self.plan.ops.append(op)
        return out

    def _along_rows(self, kind: Kind, at: Ints, shape: tuple[int, ...], **fields: Any) -> Ints:
        """Adds an operation that works along the last axis, and whose result has this shape."""
        rows = at.reshape(-1, at.shape[-1])
        source = self.even_rows(rows)
        return self._add_packed(
            kind, shape, a=source.first, stride=source.stride, rows=len(rows), depth=rows.shape[1], **fields
        )

    def inner(self, one: Ints, other: Ints, factor: float = 1.0) -> Ints:
        """The sum of two tensors' products along their last axis, times `factor`."""
        one, other = np.broadcast_arrays(one, other)
        second = self.even_rows(other.reshape(-1, other.shape[-1]))
        data = np.array([factor], np.float32)
        return self._along_rows(
            Kind.REDUCE, one, one.shape[:-1], function=Function.MUL, b=second.first, width=second.stride, data=data
        )

    def reduce(self, kind: str, at: Ints, axes: list[int]) -> Ints:
        """The "Sum", "Mean", "Max" or "Min" over some axes, which are kept with size 1."""
        axes = sorted(axis % at.ndim for axis in axes)
        shape = tuple(1 if axis in axes else size for axis, size in enumerate(at.shape))
        terms = np.moveaxis(at, axes, range(len(axes))).reshape(-1, math.prod(shape))  # (terms, results)
        factor = 1 / len(terms) if kind == "Mean" else 1.0
        is_sum = kind in ("Sum", "Mean")
        if kind != "Min" and _reduces_best_along_rows(terms):  # that kernel has no minimum
            function = Function.ADD if is_sum else Function.MAX
            return self._along_rows(Kind.REDUCE, terms.T, shape, function=function, data=np.array([factor], np.float32))
        if is_sum:
            starts = self.in_rows(terms)[:, 0]
            return self.mix(starts, terms.shape[1], np.full((1, len(terms)), factor), np.zeros(1)).reshape(shape)
        while len(terms) > 1:
            half = (len(terms) + 1) // 2  # the halves may share a row, which changes no maximum or minimum
            terms = self.map(Function[kind.upper()], Held(terms[:half]), Held(terms[-half:]))
        return terms.reshape(shape)

    def softmax(self, at: Ints, axis: int) -> Ints:
        """By the core's kernel where the rows are few or lie whole. Otherwise in plain steps, which gather less."""
        rows = np.moveaxis(at, axis, -1)
        if rows.size < _FEW_RESULTS * rows.shape[-1] or rows_are_whole(rows):
            return np.moveaxis(self._along_rows(Kind.SOFTMAX, rows, rows.shape), -1, axis)
        largest = self.reduce("Max", at, [axis])
        lowered = self.map(Function.SUB, Held(at), Held(largest))
        powers = self.map(Function.EXP, Held(lowered))
        total = self.reduce("Sum", powers, [axis])
        return self.map(Function.DIV, Held(powers), Held(total))

    def sort(self, at: Ints) -> Ints:
        """Sorts along the last axis, from the largest down."""
        if at.shape[-1] > MAX_SORTED:
            raise Unsupported(f"it sorts more than {MAX_SORTED} values")
        return self._along_rows(Kind.SORT, at, at.shape)

    def neighbours(self, function: Function, features: Ints, columns: Ints, weights: Ints) -> Ints:
        """The weighted sum or maximum of `features`, over the neighbours in some `columns` of the cell's table."""
        if not rows_are_whole(columns):
            raise Unsupported("it reads its neighbours out of order")
        return self._add_packed(
            Kind.NEIGHBOURS,
            features.shape,
            function=function,
            a=self.flat(features),
            b=self.flat(weights),
            depth=len(columns),
            width=features.size,
            stride=int(columns[0]),
        )

    def cell_mean(self, at: Ints) -> Ints:
        """The mean of a tensor over all cells."""
        return self._add_packed(Kind.CELL_MEAN, at.shape, a=self.flat(at), width=at.size)

    def filled(self, at: Ints, value: float = 0.0) -> Ints:
        """Puts the addresses of a value in place of NO_ADDRESS. They follow one another, and so are copied together."""
        is_missing = at == NO_ADDRESS
        at = at.copy()
        if is_missing.any():
            at[is_missing] = self.held(np.full(is_missing.sum(), value, np.float32)).ravel()
        return at

    def pad(self, at: Ints, pads: Sequence[tuple[int, int]], value: float = 0.0) -> Ints:
        """Puts so many of a value before and after each axis."""
        return self.filled(np.pad(at, pads, constant_values=NO_ADDRESS), value)

    def conv(self, at: Ints, weights: Floats, bias: Floats, pads: list[int], dilation: int) -> Ints:
        """A convolution of (batch, channels, time), which is one operation for each item of the batch."""
        at = self.in_rows(self.pad(at, [(0, 0), (0, 0), (pads[0], pads[1])]))
        tap_times = dilation * np.arange(weights.shape[2])
        length = at.shape[2] - int(tap_times[-1])
        matrix = weights.reshape(len(weights), -1)
        return np.stack([self.mix(channels[:, tap_times].ravel(), length, matrix, bias) for channels in at])

    def conv_2d(self, layer: str, at: Ints, weights: Floats, bias: Floats, pads: list[int]) -> Ints:
        """A convolution of (1, channels, height, a small width), as one dense layer that slides along the height."""
        top, left, bottom, right = pads
        _, channels, _, width = at.shape
        kernels = _kernel_at_each_column(weights, width, left, right)
        columns, outputs, kernel_height = kernels.shape[:3]
        matrix = kernels.reshape(columns * outputs, -1)
        image = self.pad(at[0].transpose(1, 2, 0), [(top, bottom), (0, 0), (0, 0)])
        starts = self.flat(image) + width * channels * np.arange(len(image) - kernel_height + 1)
        patches = starts[:, None] + np.arange(matrix.shape[1])
        out = self.dense(layer, patches, matrix, np.tile(bias, columns))
        return out.reshape(1, -1, columns, outputs).transpose(0, 3, 1, 2)

    def gru(self, layer: str, at: Ints, entering: Floats, recurrent: Floats, biases: Floats, every: bool) -> Ints:
        """From (steps, batch, inputs), the last state or `every` state, as (steps, batch, hidden).

        `entering` weighs the input and `recurrent` the state. `biases` has a row for each of the two.
        """
        hidden = recurrent.shape[1]
        input_layer = np.r_[_padded_gates(biases[0], hidden), _padded_gates(entering, hidden).T.ravel()]
        state_weights = _padded_recurrence(recurrent)
        states = []
        for sequence in at.transpose(1, 0, 2):
            source = self.even_rows(sequence)
            out = self.rows_out(len(sequence) if every else 1, hidden)
            op = Op(
                Kind.GRU,
                out=int(out[0, 0]),
                a=source.first,
                stride=source.stride,
                rows=len(sequence),
                depth=sequence.shape[1],
                width=padded(hidden),
                flags=Flag.ALL_STATES if every else 0,
                data=input_layer,
                weights=state_weights,
                bias=_padded_gates(biases[1], hidden),
                layer=layer,
            )
            self.plan.ops.append(op)
            states.append(out)
        return np.stack(states, axis=1)

    def lstm(self, layer: str, at: Ints, entering: Floats, recurrent: Floats, bias: Floats, start: Ints) -> LstmResult:
        """An LSTM over (steps, inputs), whose gates are in ONNX's order.

        `entering` weighs the input and `recurrent` the state. `start` is (2, hidden): the first state and memory.
        """
        hidden = recurrent.shape[1]
        width = padded(hidden)
        input_layer = layer if at.shape[1] >= _LEAST_INT8_INPUTS else ""
        input_weights = _padded_gates(entering, hidden)
        state_weights = _padded_recurrence(recurrent)
        start_at = self.flat(self.pad(start, [(0, 0), (0, width - hidden)]))
        states = []
        for first_step in range(0, len(at), _LSTM_STEPS):
            inputs = at[first_step : first_step + _LSTM_STEPS]
            gates = self.even_rows(self.dense(input_layer, inputs, input_weights, _padded_gates(bias, hidden)))
            out = self.rows_out(len(inputs) + 1, hidden)  # the states, then the memory
            op = Op(
                Kind.LSTM,
                out=int(out[0, 0]),
                a=gates.first,
                b=start_at,
                stride=gates.stride,
                rows=len(inputs),
                width=width,
                weights=state_weights,
                bias=np.zeros(len(state_weights), np.float32),
                layer=layer,
            )
            self.plan.ops.append(op)
            states.append(out[:-1])
            start_at = int(out[-2, 0])
        return LstmResult(np.concatenate(states), out[-1])
