"""The series that training cuts its windows from: in memory, or in a temporary file when they are many."""

import os
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from typing import IO

import numpy as np

from celltide.arrays import Floats, Ints
from celltide.data.panel import Panel, spread
from celltide.data.times import utc_offsets
from celltide.runtime.plan import SIGN_BY_WINDOW
from celltide.runtime.wild import WildReadings
from celltide.runtime.window import realigned

_CELLS_AT_ONCE = 512  # whose deviation is worked out, which bounds the copies in double precision


def _deviations(series: Floats) -> Iterator[Floats]:
    for first in range(0, len(series), _CELLS_AT_ONCE):
        _, deviation = spread(series[first : first + _CELLS_AT_ONCE])
        yield deviation


class Corpus:
    """The cells of `pieces`, which share one grid, in the local time of `zone`.

    Wild readings become gaps, unless `raw`. One piece stays in memory, and several go to a temporary file.
    """

    def __init__(self, pieces: Iterator[Panel], zone: str | None = None, raw: bool = False) -> None:
        self.cells: list[str] = []
        self.non_negative = True  # whether the KPI that is forecast is so in every cell
        self.wild = WildReadings()
        self._values: Floats = np.zeros(0, np.float32)
        self._file: IO[bytes] | None = None

        deviations = [np.zeros(0, np.float32)]
        for index, piece in enumerate(pieces):
            if not raw:
                piece = self.wild.without(piece, SIGN_BY_WINDOW)
            values = realigned(piece.values, int(piece.seconds[-1]), piece.period, zone)
            if index == 0:
                self.grid = replace(piece, cells=(), values=values[:0].copy())  # the times and KPIs, with no cell
                self._values = values
            else:
                self._append_to_file(values)
            self.cells += piece.cells
            self.non_negative &= not (values[:, :, 0] < 0).any()
            deviations.extend(_deviations(values[:, :, 0]))
        self.deviation = np.concatenate(deviations).astype(np.float32)
        self.varied = np.flatnonzero(self.deviation > 0)  # the cells that are not constant

        # Each step's time, in UTC and by the local clock. Realigning has moved the steps before a clock change.
        offsets = utc_offsets(zone, self.grid.seconds)
        steps_moved = np.trunc((offsets - offsets[-1]) / self.grid.period).astype(np.int64)
        self.utc = self.grid.seconds - steps_moved * self.grid.period
        self.local = self.utc + offsets

    def _append_to_file(self, values: Floats) -> None:
        if self._file is None:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as the corpus)
            self._file.write(self._values.tobytes())
            self._values = self.grid.values
        self._file.write(values.tobytes())
        self._file.flush()

    def _read(self, cell: int, start: int, out: Floats) -> None:
        """Fills (steps, KPI) with a cell's values from the step `start` on."""
        if self._file is None:
            out[:] = self._values[cell, start : start + len(out)]
            return
        step_bytes = out.itemsize * out.shape[1]
        os.preadv(self._file.fileno(), [out.data], step_bytes * (cell * self.grid.steps + start))

    def cut(self, cells: Ints, ends: Ints, length: int) -> Floats:
        """(rows, length, KPI): each cell's steps before its end, with gaps where the data does not reach."""
        steps = self.grid.steps
        windows = np.empty((len(cells), length, len(self.grid.kpis)), np.float32)
        for window, cell, end in zip(windows, cells.tolist(), ends.tolist(), strict=True):
            start = end - length
            if start >= 0 and end <= steps:
                self._read(cell, start, window)
            else:
                window[:] = np.nan
                self._read(cell, max(start, 0), window[max(-start, 0) : steps - start])
        return windows
