"""`celltide-edge watch` on a site: its memory, and the time of a step with a forecast, a sleep plan and alerts."""

import contextlib
import io
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple, cast

import numpy as np

from celltide.data.panel import Panel
from celltide.data.times import DAY, format_time
from celltide.errors import CelltideError
from celltide_bench.inputs import opened
from celltide_bench.native_build import edge_program
from celltide_bench.suites import Settings, Tables
from celltide_bench.suites.service import network, process_memory_mb

CELLS = 12
HISTORY_DAYS = 91  # more than a monitor holds, so that every timed step has a full history
_TIMED_DAYS = 7
_IDLE_QUANTILE = 0.25  # of the readings above 0: a threshold that most cells stay under at night
_RISK = 0.05


class StepTime(NamedTuple):
    cpu_ms: float
    wall_ms: float  # it includes waiting for the disk


class Watch:
    """A running `watch`, which is fed a Panel a step at a time."""

    def __init__(self, process: "subprocess.Popen[bytes]", panel: Panel, state: Path) -> None:
        self._process = process
        self._panel = panel
        self._state = state
        self._rows = cast(IO[bytes], process.stdin)
        self._lines = io.BufferedReader(cast(io.RawIOBase, process.stdout))

    def send_history(self, steps: int) -> None:
        self._rows.write(f"time,cell,{self._panel.kpis[0]}\n".encode())
        for step in range(steps):
            self._rows.write(self._rows_of(step))

    def send_step(self, step: int) -> StepTime:
        """Sends a step's rows, which complete the step before it, and waits for that one's lines."""
        rows = self._rows_of(step)
        cpu_before = self._cpu_ms()
        began = time.perf_counter()
        self._rows.write(rows)
        for _ in self._panel.cells:
            if not self._lines.readline():
                raise CelltideError("celltide-edge watch ended early. Run it with this bundle to see why.")
        wall_ms = 1e3 * (time.perf_counter() - began)
        return StepTime(self._cpu_ms() - cpu_before, wall_ms)

    def sizes(self) -> dict[str, float]:
        return {
            "resident_mb": process_memory_mb(self._process.pid, "VmRSS"),
            "peak_mb": process_memory_mb(self._process.pid, "VmHWM"),
            "state_kb": self._state.stat().st_size / 1e3,
        }

    def _rows_of(self, step: int) -> bytes:
        """A gap is sent as 0, so that every step has rows and every cell a line."""
        stamp = format_time(self._panel.first + step * self._panel.period)
        values = np.nan_to_num(self._panel.values[:, step, 0])
        return "".join(
            f"{stamp},{cell},{value}\n" for cell, value in zip(self._panel.cells, values, strict=True)
        ).encode()

    def _cpu_ms(self) -> float:
        nanoseconds = Path(f"/proc/{self._process.pid}/schedstat").read_text().split()[0]
        return int(nanoseconds) / 1e6


@contextlib.contextmanager
def watching(settings: Settings, bundle: Path, panel: Panel, first_step: int) -> Iterator[Watch]:
    """A `watch` that has been sent the steps before `first_step`, and writes lines from the last of those on."""
    program = edge_program(settings.work)
    with tempfile.TemporaryDirectory(dir=settings.work) as folder:
        state = Path(folder, "state")
        flags = {
            "--state": state,
            "--bundle": bundle,
            "--step": f"{panel.period}s",
            "--since": format_time(panel.first + first_step * panel.period),
            "--horizon": settings.horizon or "1d",
            "--idle-below": np.quantile(panel.values[panel.values > 0], _IDLE_QUANTILE),
            "--risk": _RISK,
        }
        words = [str(program), "watch", *(f"{name}={value}" for name, value in flags.items())]
        with subprocess.Popen(words, bufsize=0, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
            watch = Watch(process, panel, state)
            watch.send_history(first_step)
            yield watch
            process.communicate()


def summary(times: list[StepTime]) -> dict[str, float]:
    cpu_ms, wall_ms = np.array(times).T
    return {
        "mean_cpu_ms": cpu_ms.mean(),
        "median_cpu_ms": np.median(cpu_ms),
        "p99_cpu_ms": np.quantile(cpu_ms, 0.99),
        "median_wall_ms": np.median(wall_ms),
    }


def _row(settings: Settings, bundle: Path, cells: int) -> dict[str, Any]:
    panel = network(opened(bundle), cells, HISTORY_DAYS + _TIMED_DAYS)
    first_step = HISTORY_DAYS * DAY // panel.period
    with watching(settings, bundle, panel, first_step) as watch:
        watch.send_step(first_step)  # this one takes in the history, and searches a whole week for spells
        times = [watch.send_step(step) for step in range(first_step + 1, panel.steps)]
        return {"bundle": bundle.name, "cells": cells} | summary(times) | watch.sizes()


def run(settings: Settings) -> Tables:
    return {"watch": [_row(settings, path, cells) for path in settings.bundles for cells in settings.cells or [CELLS]]}
