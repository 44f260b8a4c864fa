"""Each kernel's share of what this core can do: plans of one operation, beside bare multiply-adds on registers."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from celltide import _native
from celltide.arrays import Floats
from celltide.runtime.engines import Wanted
from celltide.runtime.engines.native import instruction_set
from celltide.runtime.manifest import Manifest, Task
from celltide.runtime.plan import open_core, plan_bytes
from celltide_bench.inputs import ORIGIN
from celltide_bench.suites import Settings, Tables
from celltide_bench.timing import medians
from celltide_export.instructions import Kind, Op
from celltide_export.operations import Operations
from celltide_export.plan import Plan
from celltide_export.probe import made_up

CELLS, REPEATS, LENGTH = 64, 8, 128
HIDDEN, STEPS = 32, 48  # of the GRU
CHANNELS, TAPS = 8, 32  # of the convolution
WINDOW = 1344
_ROUNDS = 100_000
_MULTIPLY_ADDS = {"dense": LENGTH * LENGTH, "gru": (STEPS - 1) * 3 * HIDDEN**2, "conv": CHANNELS * TAPS * 96}


def _plan(kernel: str, int8: bool) -> bytes:
    plan, rng = Plan(np.arange(LENGTH), False), np.random.default_rng(0)
    series = plan.port("series", LENGTH)
    plan.port("clock", 8), plan.port("zero", 1)
    results = [series]

    def weights(*shape: int) -> Floats:
        return 0.1 * rng.standard_normal(shape, np.float32)

    for _ in range(REPEATS * (kernel in _MULTIPLY_ADDS)):
        results.append(out := plan.buffer(CHANNELS * LENGTH))
        if kernel == "dense":
            op = Op(
                Kind.DENSE,
                out,
                series,
                0,
                1,
                LENGTH,
                LENGTH,
                weights=weights(LENGTH, LENGTH),
                bias=weights(LENGTH),
            )
        elif kernel == "gru":
            op = Op(Kind.GRU, out, series, 0, STEPS, 1, HIDDEN, 1, data=weights(6 * HIDDEN))
            op.weights, op.bias = weights(3 * HIDDEN, HIDDEN), weights(3 * HIDDEN)
        else:
            op = Op(Kind.CONV, out, 0, 0, CHANNELS, TAPS, 96, data=weights(CHANNELS * (TAPS + 1)))
            op.places = series + np.arange(TAPS)
        plan.ops.append(op)
    plan.finish(Operations(plan).flat(np.array(results)))  # so that every operation is needed
    return plan.to_bytes([""] * int8)


def run(settings: Settings) -> Tables:
    isa, rows = instruction_set(), []

    def call(kernel: str, window: int = LENGTH, int8: bool = False) -> Callable[[], object]:
        manifest = Manifest("", Task((), 900, window, 1))
        probe = replace(made_up(manifest, 1, 0, 1)[0], tolerance=math.inf)
        core = open_core(manifest, plan_bytes(manifest, _plan(kernel, int8), probe), isa)
        history = np.random.default_rng(0).random((CELLS, window), np.float32)
        return lambda: core.run(history, ORIGIN, 1, None, 0.8, Wanted.FORECAST)

    # Standardising takes one multiply-add for each value, and is bound by reading them.
    cases = [(kernel, int8) for kernel in ("dense", "gru") for int8 in (False, True)] + [
        ("conv", False),
        ("standardise", False),
    ]
    for kernel, int8 in cases:
        work = CELLS * (REPEATS * _MULTIPLY_ADDS[kernel] if kernel in _MULTIPLY_ADDS else WINDOW - LENGTH)
        calls = {"own": call(kernel, LENGTH if kernel in _MULTIPLY_ADDS else WINDOW, int8), "empty": call("")}
        times = medians(calls | {"peak": partial(_native.multiply_adds, isa, int8, _ROUNDS)}, settings.seconds)
        rate, peak = work / (times["own"] - times["empty"]), _native.multiply_adds(isa, int8, _ROUNDS) / times["peak"]
        figures = {
            "giga_multiply_adds_per_second": rate / 1e9,
            "peak": peak / 1e9,
            "percent_of_peak": 100 * rate / peak,
        }
        rows.append({"kernel": kernel, "precision": "int8" if int8 else "fp32", **figures})
    return {"kernels": rows}
