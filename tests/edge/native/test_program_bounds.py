"""A program whose LSTM, product or shared matrix reaches outside its memory is refused."""

from dataclasses import replace

import numpy as np
import pytest

from celltide import CelltideError
from celltide.runtime.manifest import Manifest, Task
from celltide.runtime.plan import open_core, plan_bytes
from celltide_export.instructions import Flag, Kind
from celltide_export.operations import Operations
from celltide_export.plan import Plan
from celltide_export.probe import made_up

WINDOW = 96
FIELDS = ("kind", "function", "flags", "out", "a", "b", "rows", "depth", "width", "stride", "data")
FRAME_SIZE, OP_COUNT, DATA_SIZE, LAYOUT_WORDS, PHASE_WORDS = 0, 15, 16, 17, 2
HUGE = 2**31 - 1


@pytest.fixture(scope="module")
def program():
    """An LSTM in two stretches, which share their matrices, and a product of its states."""
    rng = np.random.default_rng(0)
    plan = Plan(np.arange(WINDOW), False)
    series = plan.port("series", WINDOW) + np.arange(WINDOW)
    plan.port("clock", 8)
    plan.port("zero", 1)
    operations = Operations(plan)
    weights = [rng.normal(size=shape) for shape in ((16, 2), (16, 4), 16)]
    states = operations.lstm("", series.reshape(48, 2), *weights, series[:8].reshape(2, 4)).states
    plan.finish(operations.flat(operations.matmul(states.T, states)[0, :1]))
    return np.frombuffer(plan.to_bytes(), "<i4")


def opened(words):
    manifest = Manifest("", Task((), 3600, WINDOW, 1))
    probe = replace(made_up(manifest, 1, 0, 1).probe, tolerance=np.inf)
    return open_core(manifest, plan_bytes(manifest, words.tobytes(), probe))


def records(words):
    start = LAYOUT_WORDS + PHASE_WORDS
    return words[start : start + words[OP_COUNT] * len(FIELDS)].reshape(-1, len(FIELDS))


def last_of(words, kind):
    return [record for record in records(words) if record[0] == kind][-1]


def test_the_whole_program_opens_and_stores_each_matrix_once(program):
    assert opened(program)
    borrowing = [Kind(record[0]) for record in records(program) if record[2] & Flag.SAME_MATRIX]
    assert borrowing == [Kind.DENSE, Kind.LSTM]


@pytest.mark.parametrize(
    ("kind", "field"),
    [(kind, field) for kind in (Kind.LSTM, Kind.MATMUL) for field in FIELDS[3:]] + [(Kind.DENSE, "data")],
)
@pytest.mark.parametrize("value", [-1, "the frame's end", HUGE])
def test_a_field_out_of_bounds(program, kind, field, value):
    words = program.copy()
    last_of(words, kind)[FIELDS.index(field)] = words[FRAME_SIZE] - 1 if isinstance(value, str) else value
    with pytest.raises(CelltideError, match=r"out of bounds|names a matrix"):
        opened(words)


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("short_of_the_end", [-1, 40])
def test_a_matrix_of_a_product_outside_the_frame(program, side, short_of_the_end):
    words = program.copy()
    data_start = LAYOUT_WORDS + PHASE_WORDS + words[OP_COUNT] * len(FIELDS)
    words[data_start + last_of(words, Kind.MATMUL)[-1] + side] = words[FRAME_SIZE] - short_of_the_end
    with pytest.raises(CelltideError, match="out of bounds"):
        opened(words)


def test_a_matrix_is_lent_only_by_an_earlier_operation_of_the_same_kind(program):
    lender = last_of(program, Kind.LSTM)[-1]
    for index in set(range(program[OP_COUNT])) - {lender}:
        words = program.copy()
        last_of(words, Kind.LSTM)[-1] = index
        with pytest.raises(CelltideError, match="names a matrix"):
            opened(words)
