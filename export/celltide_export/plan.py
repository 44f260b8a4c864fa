"""A plan's program (docs/formats.md): collects operations, and writes them as the bytes that the core loads."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from celltide.arrays import Array, Ints
from celltide_export.graphs import is_layer
from celltide_export.instructions import (
    OFFSET_MASK,
    PAD,
    PORTS,
    SHIFT,
    Buffer,
    Flag,
    Function,
    Kind,
    Op,
    buffer_of,
    padded,
    runs_of,
)
from celltide_export.phases import Schedule, phase_of_port, scope_of
from celltide_export.placement import Placement, place_in_frame, place_in_store
from celltide_export.quantize import quantize_in_small_pairs, quantize_rows, worth_quantizing

_WORD = 4  # bytes; a program's offsets and sizes count words


class _Record(NamedTuple):
    """An operation as it is stored: the core's `ct_op`."""

    kind: int
    function: int
    flags: int
    out: int
    a: int
    b: int
    rows: int
    depth: int
    width: int
    stride: int
    data: int


def _offset(address: int, placement: Placement) -> int:
    return int(placement.offsets[buffer_of(address)]) + (address & OFFSET_MASK)


def _matrix_bytes(op: Op, int8: bool) -> bytes:
    """A layer's bias and weights. In int8 the scales stand between the two, and the last word is filled up."""
    if op.weights is None or op.bias is None:
        return b""
    if not int8:
        return op.bias.astype("<f4").tobytes() + op.weights.astype("<f4").tobytes()
    quantize = quantize_rows if op.flags & Flag.A_NON_NEGATIVE else quantize_in_small_pairs
    integers, scales = quantize(op.weights)
    return np.r_[op.bias, scales].astype("<f4").tobytes() + integers.tobytes() + bytes(-integers.size % _WORD)


def _makes_zeros(op: Op) -> bool:
    return op.kind == Kind.MAP and op.function == Function.COPY and isinstance(op.a, np.ndarray) and not op.a.any()


class _Sections:
    """The parts of a program that grow with each operation that is written."""

    def __init__(self, store: Placement) -> None:
        self._store = store
        self.records: list[_Record] = []
        self.data = bytearray()  # constants and tables
        self.matrices = bytearray()
        self._owners: dict[tuple[Kind, int, int, bytes], int] = {}  # the first operation that has each matrix

    def add_data(self, *arrays: Array) -> int:
        """Appends the arrays to the data, and returns the offset of the first."""
        offset = len(self.data) // _WORD
        for array in arrays:
            self.data += array.astype("<f4" if array.dtype.kind == "f" else "<i4").tobytes()
        return offset

    def _operand(self, operand: int | Array, placement: Placement) -> int:
        return _offset(operand, placement) if isinstance(operand, int) else self.add_data(operand)

    def add_op(self, op: Op, frame: Placement, int8: bool) -> None:
        rows = op.rows
        places = frame.offsets[op.places >> SHIFT] + (op.places & OFFSET_MASK)
        if op.kind == Kind.GATHER:  # it copies whole runs
            places = runs_of(places)
            rows = len(places)
        record = _Record(
            kind=op.kind,
            function=op.function,
            flags=op.flags | Flag.INT8 if int8 else op.flags,
            out=_offset(op.out, self._store if op.kind == Kind.KEEP else frame),
            a=self._operand(op.a, self._store if op.reads_store else frame),
            b=self._operand(op.b, frame),
            rows=rows,
            depth=op.depth,
            width=op.width,
            stride=op.stride,
            data=self.add_data(places, op.data),
        )
        self.records.append(self._with_matrix(record, op, _matrix_bytes(op, int8)))

    def _with_matrix(self, record: _Record, op: Op, matrix: bytes) -> _Record:
        """Stores the operation's matrix. If an earlier operation has the same, the record names that one instead."""
        if op.kind in (Kind.DENSE, Kind.LSTM):
            owner = self._owners.setdefault((op.kind, op.depth, op.width, matrix), len(self.records))
            if owner < len(self.records):
                return record._replace(flags=record.flags | Flag.SAME_MATRIX, data=owner)
        self.matrices += matrix
        return record


class Plan:
    """Add operations to `ops` in any order that puts a value before its uses. Then call `finish` and `to_bytes`.

    `lags` are the places in the window that the network reads. A `stepwise` network has a phase for each step
    ahead. `cells` is the number of cells that it has weights for, or 0 if it serves any cell.
    """

    _schedule: Schedule
    _store: Placement
    _frames: dict[int, Placement]  # by phase

    def __init__(self, lags: Ints, stepwise: bool, cells: int = 0) -> None:
        self.ops: list[Op] = []
        self.ports: dict[str, int] = {}  # the address of each input
        self.result = 0  # the address of the output
        self.cells = cells
        self._lags = lags
        self._stepwise = stepwise
        self._buffers = [Buffer(size=0, room=0)]  # the first stands for an absent operand

    def buffer(self, size: int, spills: bool = False) -> int:
        """The address of a new buffer. One that is written in unaligned runs `spills` up to a vector past its end."""
        touched = size + PAD - 1 if spills else size
        self._buffers.append(Buffer(size, padded(touched)))
        return (len(self._buffers) - 1) << SHIFT

    def port(self, name: str, size: int) -> int:
        """The address of a new buffer in which the core puts this input."""
        self.ports[name] = self.buffer(size, spills=True)
        return self.ports[name]

    @property
    def layers(self) -> list[str]:
        """The layers that gain from int8."""
        sizes = {op.layer: op.weights.size for op in self.ops if op.weights is not None and is_layer(op.layer)}
        wide_grus = {op.layer for op in self.ops if op.kind == Kind.GRU and op.width > PAD}
        large = worth_quantizing(sizes)
        return [name for name in sizes if name in wide_grus or name in large]

    def finish(self, result: int) -> None:
        """Sorts the operations that the address `result` depends on into phases, and places their buffers."""
        self.result = result
        self._drop_unused()
        self._mark_non_negative_inputs()
        self._schedule = Schedule(self.ops, self._buffers, self.ports, result, self._stepwise)
        self._store = place_in_store(self._schedule, self._buffers)
        self._frames = {phase: self._frame_of(phase) for phase in self._schedule.phases}

    def _drop_unused(self) -> None:
        needed = {buffer_of(self.result)}
        kept = []
        for op in reversed(self.ops):
            if buffer_of(op.out) in needed:
                kept.append(op)
                needed |= op.needs()
        self.ops = kept[::-1]

    def _mark_non_negative_inputs(self) -> None:
        """Flags each dense layer that reads only what a ReLU gave, or copies of that with zeros as padding."""
        non_negative: set[int] = set()
        for op in self.ops:
            reads_non_negative = op.reads() <= non_negative
            if op.kind == Kind.DENSE and reads_non_negative:
                op.flags |= Flag.A_NON_NEGATIVE
            if op.function == Function.RELU or _makes_zeros(op) or (op.kind == Kind.GATHER and reads_non_negative):
                non_negative.add(buffer_of(op.out))

    def _frame_of(self, phase: int) -> Placement:
        phases = self._schedule.phases
        ports = [address for name, address in self.ports.items() if phase_of_port(name) == phase]
        result = self.result if phase == max(phases) else None
        return place_in_frame(phases[phase], self._buffers, ports, result)

    def _port_offset(self, name: str) -> int:
        frame = self._frames.get(phase_of_port(name))
        if name not in self.ports or frame is None:
            return 0
        return _offset(self.ports[name], frame)

    def to_bytes(self, int8_layers: Collection[str] = ()) -> bytes:
        """The finished program: its layout, phases, operations, data and matrices."""
        phases = self._schedule.phases
        sections = _Sections(self._store)
        for phase, ops in phases.items():
            for op in ops:
                sections.add_op(op, self._frames[phase], int8=op.weights is not None and op.layer in int8_layers)
        lag_runs = runs_of(self._lags)
        lags_offset = sections.add_data(lag_runs)
        has_cell_constants = any(op.kind == Kind.RECALL for op in self.ops)
        layout = [  # the core's `ct_layout`
            max(frame.size for frame in self._frames.values()),
            self._store.size,
            self.cells if has_cell_constants else 0,
            *map(self._port_offset, PORTS),
            _offset(self.result, self._frames[max(phases)]),
            len(lag_runs),
            lags_offset,
            len(phases),
            len(sections.records),
            len(sections.data) // _WORD,
        ]
        phase_records = [(scope_of(phase), len(ops)) for phase, ops in phases.items()]
        tables = b"".join(np.array(table, "<i4").tobytes() for table in (layout, phase_records, sections.records))
        return tables + sections.data + sections.matrices
