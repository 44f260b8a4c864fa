"""TDC in the C core, beside vectorised NumPy."""

import os

import numpy as np

from celltide import tdc
from celltide.arrays import Floats
from celltide_bench.suites import Settings, Tables
from celltide_bench.timing import medians

CELLS, KPIS, STEPS = 16_300, 2, 1440
_ENOUGH_MEMORY = 4 << 30  # NumPy's temporaries are several times the input


def numpy_tdc(series: Floats) -> Floats:
    """For series with no gap."""
    steps = np.abs(np.diff(series, axis=-1))
    n = steps.shape[-1]
    below = int((1 - n ** (2 / 3) / np.log(np.log(n)) / n) * (n - 1))
    steps.partition(below, axis=-1)
    main, tail = steps[..., : below + 1], steps[..., below + 1 :]
    return np.stack([main.mean(-1), main.std(-1), tail.mean(-1)], axis=-1) / series.std(-1, keepdims=True)


def run(settings: Settings) -> Tables:
    roomy = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") >= _ENOUGH_MEMORY
    cells = CELLS if roomy else CELLS // 10
    series = np.random.default_rng(0).standard_exponential((cells, KPIS, STEPS), np.float32)
    series += 2 + np.sin(np.arange(STEPS, dtype=np.float32) * np.float32(2 * np.pi / 96))
    times = medians({"native": lambda: tdc(series), "numpy": lambda: numpy_tdc(series)}, settings.seconds, turns=5)
    shape = {"series": cells * KPIS, "steps": STEPS}
    return {
        "tdc": [
            {"engine": name, **shape, "ms": 1e3 * own, "times_numpy": times["numpy"] / own}
            for name, own in times.items()
        ]
    }
