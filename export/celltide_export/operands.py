"""Tensors that are given as the address of each element, and the copies that lay them out as a kernel needs.

A kernel reads rows that are each in one piece, and that begin at even distances. In this package `at` is always
an array of addresses, with the shape of the tensor that lies there.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from celltide.arrays import Array, Ints
from celltide_export.instructions import Kind, Op, padded, runs_of
from celltide_export.plan import Plan

_MAX_FRAME = 1 << 19  # the core's limit in floats; addresses that lie further apart are in different buffers

# Rough costs, in units of one copied run. They only choose between layouts that give the same result.
_COST_OF_A_GATHER = 8
VALUES_FOR_A_COST = 8


class Unsupported(Exception):
    """The model needs something that the core lacks."""


@dataclass(frozen=True)
class Held:
    """A tensor in the frame, which is computed when the plan runs."""

    at: Ints


Value = Held | Array  # a plain array is a constant


class EvenRows(NamedTuple):
    first: int  # the address of the first row
    stride: int  # from the start of one row to that of the next


class EvenMatrices(NamedTuple):
    starts: Ints  # the address of each matrix
    stride: int  # from the start of one row to that of the next


def array_of(value: Value) -> Array:
    """The addresses of a held tensor, or the values of a constant."""
    return value.at if isinstance(value, Held) else value


def rows_are_whole(at: Ints) -> bool:
    """Whether the elements along the last axis follow one another."""
    return bool((np.diff(at) == 1).all())


def _stride(rows: Ints) -> int | None:
    """How far apart the rows begin, or None if that is uneven or leaves the buffer."""
    distances = np.diff(rows[:, 0])
    if not len(distances):
        return 0
    if (distances == distances[0]).all() and 0 <= distances[0] < _MAX_FRAME:
        return int(distances[0])
    return None


def _lies_ready(rows: Ints) -> bool:
    return _stride(rows) is not None and rows_are_whole(rows)


def gathering_cost(rows: Ints) -> float:
    """What it takes to lay (rows, width) out for a kernel."""
    if _lies_ready(rows):
        return 0
    return _COST_OF_A_GATHER + len(runs_of(rows.ravel())) + rows.size / VALUES_FOR_A_COST


def without_repeats(rows: Array) -> Array:
    """Keeps one row if all are the same, and one column if all are."""
    if (rows == rows[:1]).all():
        rows = rows[:1]
    if (rows == rows[:, :1]).all():
        rows = rows[:, :1]
    return rows


def _consecutive(first: int, shape: tuple[int, ...]) -> Ints:
    return first + np.arange(math.prod(shape)).reshape(shape)


class Operands:
    """Makes room for results in a plan, and gathers the operands that do not already lie as a kernel needs."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._copies: dict[bytes, int] = {}  # for addresses that were gathered before, where their copy begins

    def rows_out(self, rows: int, width: int) -> Ints:
        """A new buffer of (rows, width), in which each row is padded to whole vectors."""
        first = self.plan.buffer(rows * padded(width))
        return first + padded(width) * np.arange(rows)[:, None] + np.arange(width)

    def _add_packed(self, kind: Kind, shape: tuple[int, ...], **fields: Any) -> Ints:
        """Adds an operation whose result has this shape and no padding. `fields` are those of an `Op`."""
        out = self.plan.buffer(math.prod(shape), spills=True)
        self.plan.ops.append(Op(kind, out, **fields))
        return _consecutive(out, shape)

    def gather(self, at: Ints) -> Ints:
        """A copy in one piece."""
        key = at.tobytes()
        if key not in self._copies:
            copy = self._add_packed(Kind.GATHER, at.shape, places=at.ravel())
            self._copies[key] = int(copy.flat[0])
        return _consecutive(self._copies[key], at.shape)

    def in_rows(self, at: Ints) -> Ints:
        """`at`, or a copy in which each row is in one piece."""
        return at if rows_are_whole(at) else self.gather(at)

    def even_matrices(self, at: Ints) -> EvenMatrices:
        """Where (matrices, rows, width) lies, or a copy of it in which all rows are whole and alike in spacing."""
        strides = {_stride(matrix) for matrix in at}
        if len(strides) > 1 or None in strides or not rows_are_whole(at):
            at = self.gather(at)
        return EvenMatrices(at[:, 0, 0], _stride(at[0]) or 0)

    def even_rows(self, at: Ints) -> EvenRows:
        """Where (rows, width) lies, or a copy of it whose rows are whole and evenly spaced."""
        rows = at if _lies_ready(at) else self.gather(at)
        return EvenRows(int(rows[0, 0]), _stride(rows) or 0)

    def flat(self, at: Ints) -> int:
        """Where the tensor begins, or a copy of it in one piece."""
        return self.even_rows(at.reshape(1, -1)).first
