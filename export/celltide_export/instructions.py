"""What a plan's program is made of (docs/formats.md): operations of the core, and the addresses that they read.

An address is a buffer's number and an offset into that buffer, in one integer. Buffers get their places in
memory only when the program is written.
"""

import enum
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from celltide import _native
from celltide.arrays import Floats, Ints

PAD = _native.CT_PAD  # floats in the widest vector
MAX_SORTED = _native.CT_MAX_SORTED


class Kind(enum.IntEnum):
    """What an operation does."""

    GATHER = _native.CT_GATHER
    DENSE = _native.CT_DENSE
    CONV = _native.CT_CONV
    GRU = _native.CT_GRU
    MAP = _native.CT_MAP
    REDUCE = _native.CT_REDUCE
    SOFTMAX = _native.CT_SOFTMAX
    SORT = _native.CT_SORT
    KEEP = _native.CT_KEEP
    RECALL = _native.CT_RECALL
    NEIGHBOURS = _native.CT_NEIGHBOURS
    CELL_MEAN = _native.CT_CELL_MEAN
    LSTM = _native.CT_LSTM
    MATMUL = _native.CT_MATMUL


class Function(enum.IntEnum):
    """An element-wise function, or the activation of a layer."""

    COPY = _native.CT_COPY
    RELU = _native.CT_RELU
    TANH = _native.CT_TANH
    SIGMOID = _native.CT_SIGMOID
    ABS = _native.CT_ABS
    SQRT = _native.CT_SQRT
    EXP = _native.CT_EXP
    ADD = _native.CT_ADD
    SUB = _native.CT_SUB
    MUL = _native.CT_MUL
    DIV = _native.CT_DIV
    MIN = _native.CT_MIN
    MAX = _native.CT_MAX
    GREATER = _native.CT_GREATER
    LOG = _native.CT_LOG
    ERF = _native.CT_ERF
    EQUAL = _native.CT_EQUAL
    MASK = _native.CT_MASK  # the first operand where the second is not 0, and else 0

    @property
    def is_activation(self) -> bool:
        """Whether a layer can apply it to its own outputs."""
        return self < Function.ADD


class Flag(enum.IntFlag):
    """The options of an operation."""

    INT8 = _native.CT_INT8
    ALL_STATES = _native.CT_ALL_STATES
    A_CONSTANT = _native.CT_A_CONSTANT
    B_CONSTANT = _native.CT_B_CONSTANT
    A_SCALAR = _native.CT_A_SCALAR
    A_NON_NEGATIVE = _native.CT_A_NON_NEGATIVE
    B_SCALAR = _native.CT_B_SCALAR
    SHARED = _native.CT_SHARED
    SAME_MATRIX = _native.CT_SAME_MATRIX


class Scope(enum.IntEnum):
    """How often a phase runs."""

    EACH_CELL = _native.CT_EACH_CELL
    ONCE = _native.CT_ONCE
    EACH_STEP = _native.CT_EACH_STEP


PORTS = ("series", "clock", "zero", "pace", "context", "weights", "slots", "lead")  # a program's inputs

SHIFT = 32  # an address is buffer << SHIFT | offset
OFFSET_MASK = (1 << SHIFT) - 1
NO_BUFFER = 0  # the number that stands for an absent operand


class Buffer(NamedTuple):
    size: int  # the floats that it holds
    room: int  # the floats that kernels may touch, as they work in whole vectors


def buffer_of(address: int) -> int:
    return address >> SHIFT


def padded(size: int) -> int:
    """The size, rounded up to whole vectors."""
    return -(-size // PAD) * PAD


def runs_of(places: Ints) -> Ints:
    """(runs, 2): the first place and the length of each stretch of consecutive places."""
    begins_run = np.r_[True, np.diff(places) != 1][: len(places)]
    starts = np.flatnonzero(begins_run)
    lengths = np.diff(np.r_[starts, len(places)])
    return np.stack([places[starts], lengths], axis=1)


@dataclass
class Op:
    """One operation, with the fields of the core's `ct_op`. `Operations` shows what each kind makes of them."""

    kind: Kind
    out: int
    a: int | Floats = 0  # an address, or a constant
    b: int | Floats = 0
    rows: int = 1
    depth: int = 1
    width: int = 1
    stride: int = 0
    function: Function = Function.COPY
    flags: int = 0
    places: Ints = field(default_factory=lambda: np.zeros(0, np.int64))  # addresses that it reads by a table
    data: Floats = field(default_factory=lambda: np.zeros(0, np.float32))
    weights: Floats | None = None  # (outputs, inputs) of a dense layer, or of a recurrence
    bias: Floats | None = None
    layer: str = ""  # the name of the ONNX node that has these weights

    @property
    def reads_store(self) -> bool:
        """Whether `a` lies in the store, which outlasts a phase, and not in the frame."""
        return self.kind in (Kind.RECALL, Kind.NEIGHBOURS, Kind.CELL_MEAN) and isinstance(self.a, int)

    def reads(self) -> set[int]:
        """The buffers that it reads in the frame."""
        operands = [self.b] if self.reads_store else [self.a, self.b]
        buffers = {buffer_of(operand) for operand in operands if isinstance(operand, int)}
        buffers.update(np.unique(self.places >> SHIFT).tolist())
        return buffers - {NO_BUFFER}

    def needs(self) -> set[int]:
        """The buffers that it reads in the frame or in the store."""
        if self.reads_store:
            return self.reads() | {buffer_of(int(self.a))}
        return self.reads()
