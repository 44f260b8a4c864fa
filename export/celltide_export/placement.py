"""Gives a plan's buffers their offsets in the frame and in the store. Room is used again after its last reader."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from celltide.arrays import Ints
from celltide_export.instructions import PAD, Buffer, Kind, Op, buffer_of, padded
from celltide_export.phases import Schedule, runs_once


class Placement(NamedTuple):
    offsets: Ints  # by buffer
    size: int  # of the whole frame or store, in floats


def _first_fit(room: int, taken: Iterable[tuple[int, int]]) -> int:
    """The lowest offset with that much room, beside the (offset, room) pairs that are taken."""
    free_from = 0
    for offset, size in sorted(taken):
        if offset - free_from >= room:
            break
        free_from = offset + size
    return free_from


def place_in_store(schedule: Schedule, buffers: Sequence[Buffer]) -> Placement:
    """Places the buffers that outlast their phase."""
    made_in = schedule.made_in
    kept_until = schedule.kept_until

    def must_lie_apart(earlier: int, later: int) -> bool:
        # The store has a row for each cell, and one more for what the phases that run once keep.
        same_row = runs_once(made_in[earlier]) == runs_once(made_in[later])
        return same_row and kept_until[earlier] >= made_in[later]

    offsets = np.zeros(len(buffers), np.int64)
    rooms = [padded(buffer.size) for buffer in buffers]
    placed: list[int] = []
    size = 0
    for buffer in sorted(kept_until, key=lambda buffer: (made_in[buffer], -kept_until[buffer])):
        taken = [(int(offsets[other]), rooms[other]) for other in placed if must_lie_apart(other, buffer)]
        offset = _first_fit(rooms[buffer], taken)
        offsets[buffer] = offset
        placed.append(buffer)
        size = max(size, offset + rooms[buffer] + PAD)
    return Placement(offsets, size)


def place_in_frame(ops: Sequence[Op], buffers: Sequence[Buffer], ports: Iterable[int], result: int | None) -> Placement:
    """Places the buffers of one phase. `ports` and `result` are the addresses of its inputs and of what it leaves."""
    last_read = {buffer: index for index, op in enumerate(ops) for buffer in op.reads()}
    if result is not None:
        last_read[buffer_of(result)] = len(ops)
    writes = [(0, buffer_of(port)) for port in ports]
    writes += [(index, buffer_of(op.out)) for index, op in enumerate(ops) if op.kind != Kind.KEEP]

    offsets = np.zeros(len(buffers), np.int64)
    live: list[int] = []
    size = 0
    for index, buffer in writes:
        live = [other for other in live if last_read.get(other, 0) >= index]
        taken = [(int(offsets[other]), buffers[other].room) for other in live]
        offset = _first_fit(buffers[buffer].room, taken)
        offsets[buffer] = offset
        live.append(buffer)
        size = max(size, offset + buffers[buffer].room)
    return Placement(offsets, size + PAD)
