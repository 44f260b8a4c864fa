"""The phase for each step, which runs on strips, beside NumPy on every instruction set."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from celltide import _native
from celltide.runtime.engines import Extras, Wanted
from celltide.runtime.manifest import Manifest, Span, Stepwise, Task
from celltide.runtime.plan import open_core, plan_bytes
from celltide_export.instructions import Function
from celltide_export.operands import Held
from celltide_export.operations import Operations
from celltide_export.plan import Plan
from celltide_export.probe import made_up
from making import ORIGIN

pytestmark = pytest.mark.parametrize("isa", _native.isas())
CELLS, SEASON, DAYS, STEPS = 3, 24, 28, 27  # so that tiles hold two cells, and cross a season's end
WINDOW = DAYS * SEASON
LEVELS = np.arange(1, 32, dtype=np.float32) / 32  # a result has this many values, which are read as quantiles
SINGLE_SLOTS = tuple(Span(1, day) for day in range(DAYS))
HISTORY = np.random.default_rng(0).uniform(-1, 1, (CELLS, WINDOW)).astype(np.float32)
MEAN, DEVIATION = HISTORY.mean(1)[:, None, None], HISTORY.std(1)[:, None, None]
STANDARDISED = (HISTORY - MEAN[:, 0]) / DEVIATION[:, 0]
SLOTS = STANDARDISED[:, WINDOW + np.arange(STEPS)[:, None] % SEASON - SEASON * np.arange(1, DAYS + 1)]


def sample(values):
    """As many of the last axis's values as a result holds, with the first and the last among them."""
    return values[..., np.linspace(0, values.shape[-1] - 1, len(LEVELS)).round().astype(int)]


def opened(isa, build, int8=False, spans=SINGLE_SLOTS, gap_spans=()):
    """`build` takes the operations, and the addresses of a step's slots and of the cell's last five values."""
    plan = Plan(np.zeros(0, int), True)
    sizes = {"series": 5, "clock": 8, "zero": 1, "pace": 2, "slots": len(spans) + len(gap_spans), "lead": 8}
    at = {name: plan.port(name, size) + np.arange(size) for name, size in sizes.items()}
    operations = Operations(plan)
    plan.finish(operations.flat(sample(build(operations, at["slots"], at["series"]).ravel())))
    latest = tuple(Span(0, 0, shift=-back) for back in range(5))
    stepwise = Stepwise(tuple(LEVELS.tolist()), latest, spans, step_gap_spans=gap_spans)
    manifest = Manifest("", Task((), 3600, WINDOW, 1, non_negative=False), stepwise=stepwise)
    probe = replace(made_up(manifest, 1, 0, 1)[0], expected=np.zeros((1, len(LEVELS))), tolerance=np.inf)
    probe = replace(probe, unit=np.ones_like(probe.expected))
    return open_core(manifest, plan_bytes(manifest, plan.to_bytes(["/layer/"] * int8), probe), isa)


def results(core, history, steps):
    return core.run(history, ORIGIN, steps, Extras(levels=LEVELS), 0.8, Wanted.QUANTILES)[0]


def check(isa, build, expected, int8=False, **spans):
    """A step's result must also have the same bits in a tile of any other size."""
    core = opened(isa, build, int8, **spans)
    whole = results(core, HISTORY, STEPS)
    expected = sample(expected.reshape(CELLS, STEPS, -1))
    np.testing.assert_allclose((whole - MEAN) / DEVIATION, expected, rtol=3e-4, atol=0.06 if int8 else 3e-4)
    for cells, steps in ((1, 1), (1, 2), (3, 1), (3, 2), (3, 5), (1, 19)):
        np.testing.assert_array_equal(results(core, HISTORY[-cells:], steps), whole[-cells:, :steps])


def table(values, rows, size, start=0):
    return values[..., start : start + rows * size].reshape(*values.shape[:-1], rows, size)


def test_map(isa):
    unary = {"RELU": lambda x: x.clip(0), "TANH": np.tanh, "SIGMOID": lambda x: 1 / (1 + np.exp(-x))}
    for name, reference in (unary | {"ABS": np.abs, "EXP": np.exp, "SQRT": np.sqrt, "LOG": np.log}).items():
        shift = np.array(2.0 * (name in ("SQRT", "LOG")))
        check(
            isa,
            lambda o, x, _: o.map(Function[name], Held(o.map(Function.ADD, Held(x), shift))),
            reference(SLOTS + shift),
        )
    binary = {"ADD": np.add, "SUB": np.subtract, "MUL": np.multiply, "MIN": np.minimum, "MAX": np.maximum}
    rows = table(SLOTS, 3, 5)
    for name, shape in itertools.product([*binary, "GREATER"], [(3, 5), (3, 1), (1, 5), (1, 1)]):
        function, reference = Function[name], binary.get(name, np.greater)
        constant = np.random.default_rng(1).uniform(-1, 1, shape)
        check(isa, lambda o, x, _: o.map(function, constant, Held(table(x, 3, 5))), reference(constant, rows))
        check(
            isa,
            lambda o, x, _: o.map(function, Held(table(x, 3, 5)), Held(table(x, *shape, 13))),
            reference(rows, table(SLOTS, *shape, 13)),
        )
    divisors = np.arange(1.0, DAYS + 1)
    check(isa, lambda o, x, _: o.map(Function.DIV, Held(x), divisors), SLOTS / divisors)


def test_each_row_recalls_its_own_cell(isa):
    latest = STANDARDISED[:, None, :-6:-1]
    check(isa, lambda o, x, series: o.map(Function.SUB, Held(x[:5]), Held(series)), SLOTS[..., :5] - latest)


@pytest.mark.parametrize(("count", "size"), [(1, 1), (3, 7), (1, 28)])
def test_along_rows(isa, count, size):
    rows = table(SLOTS, count, size)
    check(isa, lambda o, x, _: o.sort(table(x, count, size)), -np.sort(-rows))
    check(isa, lambda o, x, _: o.softmax(table(x, count, size), 1), np.exp(rows) / np.exp(rows).sum(3, keepdims=True))
    products = rows * table(SLOTS[..., ::-1], count, size)
    check(isa, lambda o, x, _: o.inner(table(x, count, size), table(x[::-1], count, size), 0.5), products.sum(3) / 2)
    for kind in ("Sum", "Mean", "Max"):
        check(isa, lambda o, x, _: o.reduce(kind, table(x, count, size), [1]), getattr(np, kind.lower())(rows, 3))


@pytest.mark.parametrize("int8", [False, True])
@pytest.mark.parametrize(("rows", "depth", "width"), [(1, 1, 1), (1, 27, 17), (3, 7, 9), (1, 28, 69)])
def test_dense(isa, rows, depth, width, int8):
    rng = np.random.default_rng(1)
    weights, bias = rng.normal(size=(width, depth)) / depth**0.5, rng.normal(size=width)
    activations = {Function.COPY: np.copy, Function.RELU: lambda x: x.clip(0), Function.TANH: np.tanh}
    for function, reference in activations.items():

        def build(operations, slots, _):
            out = operations.dense("/layer/", table(slots, rows, depth), weights, bias)
            operations.plan.ops[-1].function = function
            return out

        check(isa, build, reference(table(SLOTS, rows, depth) @ weights.T + bias), int8)


def test_an_int8_layer_after_a_relu(isa):
    weights = np.random.default_rng(1).normal(size=(21, DAYS)) / DAYS**0.5
    expected = SLOTS.clip(0) @ weights.T
    check(isa, lambda o, x, _: o.dense("/layer/", o.map(Function.RELU, Held(x)), weights, np.zeros(21)), expected, True)


def test_a_phase_with_an_operation_that_has_no_kernel_for_strips(isa):
    check(isa, lambda o, x, _: o.reduce("Sum", table(x, 3, 9), [0]), table(SLOTS, 3, 9).sum(2))


def test_slots_are_those_that_training_reads(isa):
    """At each anchor, at both ends of the window, and with gaps."""
    spans = tuple(
        Span(anchor, back, shift, steps=steps)
        for anchor, back in ((0, 0), (1, 0), (1, DAYS - 1), (2, 0), (2, 3))
        for shift, steps in ((0, 1), (-1, 1), (1, 3), (3, 7), (2, 40))
    )
    gap_spans = (Span(1, 0), Span(1, 1, steps=4), Span(2, 0))
    core = opened(isa, lambda o, x, _: x, spans=spans, gap_spans=gap_spans)
    history = HISTORY.copy()
    history[1, -40:-10] = np.nan
    steps = 7 * SEASON - 1
    leads = np.tile(1 + np.arange(steps), (CELLS, 1))
    origins = np.zeros(CELLS, np.int64)
    _, _, facts, _, slots, _ = core.features(history, origins, np.zeros(0, np.int64), leads, np.ones(CELLS, "f"))
    assert slots[1, :, -3:].any()
    whole = results(core, history, steps)
    np.testing.assert_allclose(whole, facts[:, :1, None] + facts[:, 1:2, None] * sample(slots), atol=1e-5)
    np.testing.assert_array_equal(results(core, history[1:], 3), whole[1:, :3])
