"""The native engine: the C core, on one thread or on several."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from celltide import _native
from celltide.arrays import Array
from celltide.errors import CelltideError, quoted
from celltide.runtime.engines import Extras

if TYPE_CHECKING:
    from concurrent.futures import ThreadPoolExecutor

MAX_THREADS = 64
_CELLS_FOR_A_THREAD = 256  # fewer are done before another thread wakes


def instruction_set() -> str:
    """The fastest that this CPU runs, unless CELLTIDE_ISA forces one."""
    available = _native.isas()
    forced = os.environ.get("CELLTIDE_ISA")
    if not forced:
        return available[0]
    if forced.lower() not in available:
        raise CelltideError(f"CELLTIDE_ISA is {quoted(forced)}, but this CPU runs only {', '.join(available)}.")
    return forced.lower()


class ThreadedPlan:
    """Shares the cells of a large call among threads. The core releases the GIL."""

    def __init__(self, core: _native.Core, threads: int) -> None:
        self.core = core
        self._threads = threads
        self._start_pool()

    def _start_pool(self) -> None:
        from concurrent.futures import ThreadPoolExecutor

        self._pool = ThreadPoolExecutor(self._threads - 1)  # the caller's thread takes a share too
        self._pool_process = os.getpid()

    def _live_pool(self) -> "ThreadPoolExecutor":
        """A forked child inherits the pool without its threads, and would wait for them for ever."""
        if self._pool_process != os.getpid():
            self._start_pool()
        return self._pool

    def run(
        self, history: Any, origin: object, horizon: int, extras: Extras | None, coverage: float, wanted: int, /
    ) -> tuple[Array, ...]:
        cells = len(history) if isinstance(history, np.ndarray) and history.ndim == 2 else 0
        shares = min(self._threads, cells // _CELLS_FOR_A_THREAD)
        if shares < 2:
            return self.core.run(history, origin, horizon, extras, coverage, wanted)

        def run_share(index: int) -> tuple[Array, ...]:
            rows = slice(cells * index // shares, cells * (index + 1) // shares)
            share_extras = extras
            if extras and extras.above is not None:
                share_extras = extras._replace(above=extras.above[rows])
            return self.core.run(history[rows], origin, horizon, share_extras, coverage, wanted)

        pool = self._live_pool()
        pending = [pool.submit(run_share, index) for index in range(1, shares)]
        results = [run_share(0)]
        results += [future.result() for future in pending]
        return tuple(np.concatenate(parts) for parts in zip(*results, strict=True))
