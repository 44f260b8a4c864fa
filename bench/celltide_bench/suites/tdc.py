"""TDC in the C core, beside vectorised NumPy."""

import os

import numpy as np

from celltide import tdc
from celltide.arrays import Floats
from celltide_bench.suites import Settings, Tables
from celltide_bench.timing import medians

CELLS = 16_300
KPIS = 2
STEPS = 1440  # 15 days of quarter hours
_STEPS_IN_A_DAY = 96
_ENOUGH_MEMORY = 4 << 30  # NumPy's temporaries are several times the input


def numpy_tdc(series: Floats) -> Floats:
    """TDC as docs/decisions.md defines it, for series with no gap."""
    differences = np.abs(np.diff(series, axis=-1))
    count = differences.shape[-1]
    tail_size = count ** (2 / 3) / np.log(np.log(count))
    last_of_main = int((1 - tail_size / count) * (count - 1))
    differences.partition(last_of_main, axis=-1)
    main = differences[..., : last_of_main + 1]
    tail = differences[..., last_of_main + 1 :]
    return np.stack([main.mean(-1), main.std(-1), tail.mean(-1)], axis=-1) / series.std(-1, keepdims=True)


def run(settings: Settings) -> Tables:
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    cells = CELLS if memory >= _ENOUGH_MEMORY else CELLS // 10
    series = np.random.default_rng(0).standard_exponential((cells, KPIS, STEPS), np.float32)
    series += 2 + np.sin(np.arange(STEPS, dtype=np.float32) * np.float32(2 * np.pi / _STEPS_IN_A_DAY))
    times = medians({"native": lambda: tdc(series), "numpy": lambda: numpy_tdc(series)}, settings.seconds, turns=5)
    size = {"series": cells * KPIS, "steps": STEPS}
    rows = [
        {"engine": engine, **size, "ms": 1e3 * seconds, "times_numpy": times["numpy"] / seconds}
        for engine, seconds in times.items()
    ]
    return {"tdc": rows}
