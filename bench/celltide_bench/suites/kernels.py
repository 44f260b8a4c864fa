"""Each kernel's share of what this core can do: plans of one operation, beside bare multiply-adds on registers."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from celltide import _native
from celltide.arrays import Floats
from celltide.runtime.engines import Wanted
from celltide.runtime.engines.native import instruction_set
from celltide.runtime.manifest import Manifest, Task
from celltide.runtime.plan import open_core, plan_bytes
from celltide.runtime.window import CLOCK_FEATURES
from celltide_bench.inputs import ORIGIN
from celltide_bench.suites import Settings, Tables
from celltide_bench.timing import medians
from celltide_export.instructions import Kind, Op
from celltide_export.operations import Operations
from celltide_export.plan import Plan
from celltide_export.probe import made_up

CELLS = 64
REPEATS = 8  # of the operation in one plan
LENGTH = 128  # of the series that it reads, and of the dense layer's output
HIDDEN = 32  # the GRU's size
STEPS = 48  # and its steps
CHANNELS = 8  # the convolution's outputs
TAPS = 32
_POSITIONS = 96  # at which it is applied
WINDOW = 1344  # that is standardised
_ROUNDS = 100_000  # of the bare loop

# For one operation on one cell. The GRU's first step has no state to multiply.
_MULTIPLY_ADDS = {"dense": LENGTH * LENGTH, "gru": (STEPS - 1) * 3 * HIDDEN**2, "conv": CHANNELS * TAPS * _POSITIONS}
_CASES = (
    ("dense", "fp32"),
    ("dense", "int8"),
    ("gru", "fp32"),
    ("gru", "int8"),
    ("conv", "fp32"),
    ("standardise", "fp32"),
)


def _operation(kernel: str, series: int, out: int, rng: np.random.Generator) -> Op:
    """An operation with random weights. `series` and `out` are addresses in the plan."""

    def random(*shape: int) -> Floats:
        return 0.1 * rng.standard_normal(shape, np.float32)

    if kernel == "dense":
        return Op(
            Kind.DENSE, out, series, depth=LENGTH, width=LENGTH, weights=random(LENGTH, LENGTH), bias=random(LENGTH)
        )
    if kernel == "gru":
        gru = Op(Kind.GRU, out, series, rows=STEPS, width=HIDDEN, stride=1, data=random(6 * HIDDEN))
        gru.weights = random(3 * HIDDEN, HIDDEN)
        gru.bias = random(3 * HIDDEN)
        return gru
    convolution = Op(Kind.CONV, out, rows=CHANNELS, depth=TAPS, width=_POSITIONS, data=random(CHANNELS * (TAPS + 1)))
    convolution.places = series + np.arange(TAPS)
    return convolution


def _program(kernel: str | None, precision: str) -> bytes:
    """REPEATS operations of one kind. With no kernel, the program only reads its inputs."""
    plan = Plan(np.arange(LENGTH), False)
    series = plan.port("series", LENGTH)
    plan.port("clock", CLOCK_FEATURES)
    plan.port("zero", 1)
    results = [series]
    if kernel:
        rng = np.random.default_rng(0)
        for _ in range(REPEATS):
            out = plan.buffer(CHANNELS * LENGTH)
            plan.ops.append(_operation(kernel, series, out, rng))
            results.append(out)
    plan.finish(Operations(plan).flat(np.array(results)))  # so that every operation is needed
    int8_layers = [""] if precision == "int8" else []  # these operations have no names
    return plan.to_bytes(int8_layers)


def _call(program: bytes, window: int) -> Callable[[], object]:
    manifest = Manifest("", Task((), step=900, window=window, horizon=1))
    probe, _ = made_up(manifest, 1, 0, 1)
    plan = plan_bytes(manifest, program, replace(probe, tolerance=math.inf))  # its outputs do not matter
    core = open_core(manifest, plan, instruction_set())
    history = np.random.default_rng(0).random((CELLS, window), np.float32)
    return lambda: core.run(history, ORIGIN, 1, None, 0.8, Wanted.FORECAST)


def _row(kernel: str, precision: str, settings: Settings) -> dict[str, Any]:
    """A kernel's time is what its plan takes beyond an empty one."""
    empty_program = _program(None, "fp32")
    if kernel == "standardise":  # one multiply-add for each further value; it is bound by reading them
        call = _call(empty_program, WINDOW)
        multiply_adds = CELLS * (WINDOW - LENGTH)
    else:
        call = _call(_program(kernel, precision), LENGTH)
        multiply_adds = CELLS * REPEATS * _MULTIPLY_ADDS[kernel]
    bare_loop = partial(_native.multiply_adds, instruction_set(), precision == "int8", _ROUNDS)  # gives its count
    seconds = medians({"kernel": call, "empty": _call(empty_program, LENGTH), "bare": bare_loop}, settings.seconds)
    rate = multiply_adds / (seconds["kernel"] - seconds["empty"])
    peak_rate = bare_loop() / seconds["bare"]
    return {
        "kernel": kernel,
        "precision": precision,
        "giga_multiply_adds_per_second": rate / 1e9,
        "peak": peak_rate / 1e9,
        "percent_of_peak": 100 * rate / peak_rate,
    }


def run(settings: Settings) -> Tables:
    return {"kernels": [_row(kernel, precision, settings) for kernel, precision in _CASES]}
