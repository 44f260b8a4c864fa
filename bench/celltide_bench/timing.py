"""Times contenders in turns, so that a noisy machine slows them alike."""

import gc
import os
import platform
import re
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeVar

import numpy as np

from celltide import __version__
from celltide.arrays import Floats
from celltide.runtime.engines.native import instruction_set

Key = TypeVar("Key")
MIN_TURNS = 7
_SLOW = 0.1  # seconds: a call this long has no use for warm caches
_TURNS_WANTED = 30  # a turn lasts this fraction of a contender's time, or one call if that is longer


def _time_one_turn(call: Callable[[], object], seconds: float, durations: list[float]) -> None:
    """Appends the duration of each call, for so many seconds."""
    if not durations or durations[-1] < _SLOW:
        call()  # the others have emptied the caches
    clock = time.perf_counter
    now = clock()
    end = now + seconds
    while now < end:
        began = clock()
        call()
        now = clock()
        durations.append(now - began)


def interleaved(calls: Mapping[Key, Callable[[], object]], seconds: float, turns: int = MIN_TURNS) -> dict[Key, Floats]:
    """Each call's durations in seconds, over about `seconds` for each and at least `turns` turns."""
    durations: dict[Key, list[float]] = {key: [] for key in calls}
    end = time.perf_counter() + seconds * len(calls)
    gc.collect()
    turns_done = 0
    while turns_done < turns or time.perf_counter() < end:
        for key, call in calls.items():
            _time_one_turn(call, seconds / _TURNS_WANTED, durations[key])
        turns_done += 1
    return {key: np.array(times) for key, times in durations.items()}


def medians(calls: Mapping[Key, Callable[[], object]], seconds: float, turns: int = MIN_TURNS) -> dict[Key, float]:
    """Each call's median duration in seconds."""
    return {key: float(np.median(times)) for key, times in interleaved(calls, seconds, turns).items()}


def _cpu_seconds_of_one_turn(call: Callable[[], object], seconds: float) -> float:
    """The mean CPU time of a call, over so many seconds of it."""
    call()  # the others have emptied the caches
    count = 0
    began = time.thread_time()
    end = time.perf_counter() + seconds
    while not count or time.perf_counter() < end:
        call()
        count += 1
    return (time.thread_time() - began) / count


def cpu_medians(calls: Mapping[Key, Callable[[], object]], seconds: float, turns: int = MIN_TURNS) -> dict[Key, float]:
    """Each call's CPU time in seconds on this thread, as the median over turns. Waiting for a core does not count."""
    means: dict[Key, list[float]] = {key: [] for key in calls}
    for _ in range(turns):
        for key, call in calls.items():
            means[key].append(_cpu_seconds_of_one_turn(call, seconds / turns))
    return {key: float(np.median(times)) for key, times in means.items()}


def _cpu_name() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    text = cpuinfo.read_text() if cpuinfo.exists() else ""
    line = re.search(r"^(?:model name|Model|Hardware)\s*: (.+)", text, re.MULTILINE)
    if line:
        return line[1]
    return platform.processor() or platform.machine()


def machine() -> dict[str, object]:
    """What a measurement was made on."""
    return {
        "cpu": _cpu_name(),
        "cores": os.cpu_count(),
        "isa": instruction_set(),
        "python": platform.python_version(),
        "numpy": np.__version__,
        "celltide": __version__,
    }
