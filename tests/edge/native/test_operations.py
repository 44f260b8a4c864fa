"""Each of the core's operations beside NumPy, at sizes that fit no vector, on every instruction set."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest

from celltide import _native
from celltide.runtime.engines import Extras, Wanted
from celltide.runtime.manifest import GraphNeeds, Manifest, Task
from celltide.runtime.plan import open_core, plan_bytes
from celltide_export.instructions import Function
from celltide_export.operands import Held
from celltide_export.operations import Operations
from celltide_export.plan import Plan
from celltide_export.probe import made_up
from celltide_export.quantize import quantize_rows
from making import ORIGIN

pytestmark = pytest.mark.parametrize("isa", _native.isas())
SIZES = [1, 7, 16, 17, 33, 100]
CELLS, LENGTH, AROUND = 19, 700, 3
RNG = np.random.default_rng(0)
HISTORY = RNG.uniform(1, 2, (CELLS, LENGTH)).astype(np.float32)
X = ((HISTORY - HISTORY.mean(1, keepdims=True)) / HISTORY.std(1, keepdims=True)).astype(np.float64)
NEIGHBOURS, WEIGHTS = RNG.integers(CELLS, size=(CELLS, 1, AROUND)), RNG.dirichlet(np.ones(AROUND), (CELLS, 1))


@pytest.fixture
def rng():
    """One for each test, so that its inputs do not depend on which tests ran before it."""
    return np.random.default_rng(1)


def computed(isa, build, int8=False):
    """`build` takes the operations, and the addresses of the standardised window and of the neighbours' weights."""
    plan = Plan(np.arange(LENGTH), False)
    at = {
        name: plan.port(name, size) + np.arange(size)
        for name, size in {"series": LENGTH, "clock": 8, "zero": 1, "weights": AROUND}.items()
    }
    operations = Operations(plan)
    out = build(operations, at["series"], at["weights"])
    plan.finish(operations.flat(np.r_[at["zero"], out.ravel()]))
    manifest = Manifest("", Task((), 3600, LENGTH, 1), details=("",) * out.size, graph=GraphNeeds(0, AROUND, False))
    probe = replace(made_up(manifest, 1, 0, 1)[0], expected=np.zeros((1, 1 + out.size)), tolerance=np.inf)
    core = open_core(manifest, plan_bytes(manifest, plan.to_bytes(["/layer/"] * int8), probe), isa)
    (found,) = core.run(HISTORY, ORIGIN, 1, Extras(None, None, NEIGHBOURS, WEIGHTS), 0.8, Wanted.DETAILS)
    return found.reshape(CELLS, *out.shape)


def check(isa, build, expected, int8=False):
    np.testing.assert_allclose(computed(isa, build, int8), expected, rtol=3e-4, atol=0.06 if int8 else 3e-4)


def table(values, rows, size, start=0):
    return values[..., start : start + rows * size].reshape(*values.shape[:-1], rows, size)


def sigmoid(x):
    return 1 / (1 + np.exp(-x))


UNARY = {
    "COPY": np.copy,
    "RELU": lambda x: x.clip(0),
    "TANH": np.tanh,
    "SIGMOID": sigmoid,
    "ABS": np.abs,
    "EXP": np.exp,
    "SQRT": np.sqrt,
    "LOG": np.log,
    "ERF": np.vectorize(math.erf),
}
BINARY = {
    "ADD": np.add,
    "SUB": np.subtract,
    "MUL": np.multiply,
    "DIV": np.divide,
    "MIN": np.minimum,
    "MAX": np.maximum,
    "GREATER": np.greater,
    "EQUAL": np.equal,
    "MASK": lambda values, mask: np.where(mask, values, 0),
}


@pytest.mark.parametrize("size", SIZES)
def test_map(isa, rng, size):
    assert {*UNARY, *BINARY} == set(Function.__members__)
    for name, reference in UNARY.items():
        shift = np.array(2.0 * (name in ("SQRT", "LOG")))
        check(
            isa,
            lambda o, x, _: o.map(Function[name], Held(o.map(Function.ADD, Held(x[3 : 3 + size]), shift))),
            reference(X[:, 3 : 3 + size] + shift),
        )
    for (name, reference), shape in itertools.product(BINARY.items(), [(3, size), (3, 1), (1, size), (1, 1)]):
        constant = rng.uniform(1, 2, shape)
        check(
            isa,
            lambda o, x, _: o.map(Function[name], Held(table(x, 3, size)), constant),
            reference(table(X, 3, size), constant),
        )
        if name != "DIV":
            both = reference(table(X, *shape, 301), table(X, 3, size))
            check(
                isa, lambda o, x, _: o.map(Function[name], Held(table(x, *shape, 301)), Held(table(x, 3, size))), both
            )


@pytest.mark.parametrize("size", SIZES)
def test_along_rows(isa, rng, size):
    rows, other, places = table(X, 5, size), table(X, 5, size, 101), rng.integers(LENGTH, size=size)
    check(isa, lambda o, x, _: o.gather(x[places]), X[:, places])
    check(isa, lambda o, x, _: o.inner(table(x, 5, size), table(x, 5, size, 101), 0.5), (rows * other).sum(-1) / 2)
    twice = np.r_[places, places[:2]]
    check(isa, lambda o, x, _: o.sort(x[twice]), -np.sort(-X[:, twice]))
    for axis in (0, 1):
        raised = np.exp(rows)
        check(isa, lambda o, x, _: o.softmax(table(x, 5, size), axis), raised / raised.sum(axis + 1, keepdims=True))
        for kind in ("Sum", "Mean", "Max", "Min"):
            check(
                isa,
                lambda o, x, _: o.reduce(kind, table(x, 5, size), [axis]),
                getattr(np, kind.lower())(rows, axis + 1, keepdims=True),
            )


@pytest.mark.parametrize("int8", [False, True])
@pytest.mark.parametrize(
    ("rows", "depth", "width"), [(1, 1, 1), (1, 33, 17), (3, 7, 100), (21, 17, 9), (1, 130, 72), (2, 64, 144)]
)
def test_dense(isa, rng, rows, depth, width, int8):
    weights, bias = rng.normal(size=(width, depth)) / depth**0.5, rng.normal(size=width)
    check(
        isa,
        lambda o, x, _: o.dense("/layer/", table(x, rows, depth), weights, bias),
        table(X, rows, depth) @ weights.T + bias,
        int8,
    )


@pytest.mark.parametrize(("rectified", "small_pairs"), [(True, False), (False, False), (False, True)])
def test_int8_sums_of_the_largest_values_do_not_saturate(isa, rng, monkeypatch, rectified, small_pairs):
    """Each case has a product of its own on AVX2. Plans of version 2 have pairs of any size."""
    if not small_pairs:
        monkeypatch.setattr("celltide_export.plan.quantize_in_small_pairs", quantize_rows)
    weights = np.r_[np.ones((1, 37)), -np.ones((1, 37)), rng.choice([-1.0, 1.0], (19, 37))]
    signs = np.sign(X[:, :37])

    def build(o, x, _):
        at = o.map(Function.DIV, Held(x[:37]), Held(o.map(Function.ABS, Held(x[:37]))))
        return o.dense("/layer/", o.map(Function.RELU, Held(at)) if rectified else at, weights, np.zeros(21))

    expected = (signs.clip(0) if rectified else signs) @ weights.T
    rounding = 64 / 63.5 if small_pairs else 1  # a weight of 1 is half a pair, and rounds up
    np.testing.assert_allclose(computed(isa, build, int8=True), expected * rounding, atol=1e-3)


@pytest.mark.parametrize(("channels", "outputs", "length", "dilation"), [(1, 1, 5, 1), (3, 5, 17, 2), (2, 9, 40, 3)])
def test_conv(isa, rng, channels, outputs, length, dilation):
    weights, bias = rng.normal(size=(outputs, channels, 3)), rng.normal(size=outputs)
    wide = np.pad(table(X, channels, length), ((0, 0), (0, 0), (2, 1)))
    taps = np.stack([wide[:, :, tap * dilation :][:, :, : length + 3 - 2 * dilation] for tap in range(3)], 2)
    expected = np.einsum("ock,nckt->not", weights, taps) + bias[:, None]
    check(isa, lambda o, x, _: o.conv(table(x, channels, length)[None], weights, bias, [2, 1], dilation)[0], expected)


@pytest.mark.parametrize("int8", [False, True])
@pytest.mark.parametrize(("steps", "inputs", "hidden"), [(1, 1, 5), (24, 1, 32), (9, 3, 17)])
def test_gru(isa, rng, steps, inputs, hidden, int8):
    entering, recurrent, biases = (
        rng.normal(size=shape) / 4 for shape in ((3 * hidden, inputs), (3 * hidden, hidden), (2, 3 * hidden))
    )
    state, states = np.zeros((CELLS, hidden)), []
    for given in table(X, steps, inputs).transpose(1, 0, 2):
        (a, b, c), (d, e, f) = (
            np.split(given @ entering.T + biases[0], 3, 1),
            np.split(state @ recurrent.T + biases[1], 3, 1),
        )
        states.append(state := sigmoid(a + d) * state + (1 - sigmoid(a + d)) * np.tanh(c + sigmoid(b + e) * f))
    check(
        isa,
        lambda o, x, _: o.gru("/layer/", table(x, steps, inputs)[:, None], entering, recurrent, biases, True)[:, 0],
        np.stack(states, 1),
        int8,
    )


@pytest.mark.parametrize("size", SIZES)
def test_across_cells(isa, size):
    weighted = X[NEIGHBOURS[:, 0], 5 : 5 + size] * WEIGHTS[:, 0, :, None]
    for function, expected in {Function.ADD: weighted.sum(1), Function.MAX: weighted.max(1)}.items():
        check(isa, lambda o, x, weights: o.neighbours(function, x[5 : 5 + size], np.arange(AROUND), weights), expected)
    check(
        isa,
        lambda o, x, _: o.map(Function.SUB, Held(x[:size]), Held(o.cell_mean(x[:size]))),
        X[:, :size] - X[:, :size].mean(0),
    )


def test_erf_is_exact_to_the_last_digits(isa):
    def build(o, x, _):
        spread = o.map(Function.MUL, Held(x), np.array(4.0))
        return np.stack([spread, o.map(Function.ERF, Held(spread))])

    given, found = computed(isa, build).swapaxes(0, 1)
    np.testing.assert_allclose(found, np.vectorize(math.erf)(given), rtol=0, atol=4e-7)
    assert (np.abs(found[np.abs(given) >= 4]) == 1).all()


def test_a_mask_stops_infinities(isa):
    def build(o, x, _):
        is_positive = o.map(Function.GREATER, Held(x[:33]), np.array(0.0))
        infinite = o.map(Function.DIV, np.array(1.0), Held(is_positive))
        masked = o.map(Function.MASK, Held(infinite), Held(is_positive))
        return o.map(Function.EQUAL, Held(masked), np.array(1.0))

    check(isa, build, X[:, :33] > 0)


def test_a_long_sort(isa):
    check(isa, lambda o, x, _: o.sort(x), -np.sort(-X))


def test_a_large_operand_that_lies_transposed(isa, rng):
    places = rng.integers(LENGTH, size=(60, 40))
    constant = rng.normal(size=(40, 1))
    expected = X[:, places.T] * constant
    check(isa, lambda o, x, _: o.map(Function.MUL, Held(o.gather(x[places]).T), constant), expected)


@pytest.mark.parametrize(
    ("pairs", "rows", "depth", "width"), [(1, 1, 1, 1), (3, 5, 7, 3), (2, 4, 8, 16), (2, 9, 3, 17), (1, 6, 5, 50)]
)
def test_matmul(isa, pairs, rows, depth, width):
    def lefts(values):
        return table(values, pairs * rows, depth).reshape(*values.shape[:-1], pairs, rows, depth)

    def rights(values):
        return table(values, pairs * depth, width, 301).reshape(*values.shape[:-1], pairs, depth, width)

    check(isa, lambda o, x, _: o.matmul(lefts(x), rights(x)), lefts(X) @ rights(X))
    check(isa, lambda o, x, _: o.matmul(lefts(x), rights(x)[0]), lefts(X) @ rights(X)[:, :1])
    check(isa, lambda o, x, _: o.matmul(lefts(x), lefts(x).swapaxes(1, 2)), lefts(X) @ lefts(X).swapaxes(2, 3))


@pytest.mark.parametrize("int8", [False, True])
@pytest.mark.parametrize(("steps", "inputs", "hidden"), [(1, 1, 5), (70, 1, 32), (9, 11, 17)])
def test_lstm(isa, rng, steps, inputs, hidden, int8):
    entering = rng.normal(size=(4 * hidden, inputs)) / 4
    recurrent = rng.normal(size=(4 * hidden, hidden)) / 6
    bias = rng.normal(size=4 * hidden) / 4
    state, memory = table(X, 2, hidden, 500).transpose(1, 0, 2)
    states = []
    for given in table(X, steps, inputs).transpose(1, 0, 2):
        entry, output, forget, candidate = np.split(given @ entering.T + state @ recurrent.T + bias, 4, 1)
        memory = sigmoid(forget) * memory + sigmoid(entry) * np.tanh(candidate)
        state = sigmoid(output) * np.tanh(memory)
        states.append(state)

    def build(o, x, _):
        result = o.lstm("/layer/", table(x, steps, inputs), entering, recurrent, bias, table(x, 2, hidden, 500))
        return np.r_[result.states, result.memory[None]]

    check(isa, build, np.stack([*states, memory], 1), int8)


@pytest.mark.parametrize("int8", [False, True])
def test_layers_that_share_a_matrix(isa, rng, int8):
    weights = rng.normal(size=(20, 20)) / 8
    bias = rng.normal(size=20) / 4

    def twice(o, x, _):
        return o.dense("/layer/", o.dense("/layer/", x[:20], weights, bias), weights, bias)

    check(isa, twice, (X[:, :20] @ weights.T + bias) @ weights.T + bias, int8)
