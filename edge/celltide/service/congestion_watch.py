"""Keeps each cell's chance of congestion up to date, a few cells at a time.

A week's paths take far longer than the forecasts of the next steps. So a large hub serves those first, and works the
congestion out between files. Until its turn has come, a cell keeps its last result, with that result's origin.
"""

import zlib

import numpy as np

from celltide.arrays import Array, Bools, Ints
from celltide.data.columns import Columns, along, as_times
from celltide.data.panel import Panel
from celltide.data.times import WEEK, format_duration
from celltide.decisions.congestion import congestion_chances, congestion_steps
from celltide.decisions.rows import congestion_columns
from celltide.errors import log
from celltide.runtime.model import Model
from celltide.service.policy import Policy

_STEPS_IN_A_TURN = 100_000  # cells × steps ahead. A file that lands during a turn waits about a tenth of a second
_NUMBERS = ("threshold", "chance", "steps")
_TIMES = ("first", "worst")
_NO_TIME = np.datetime64("NaT", "s")

# What is kept of a cell: the columns of `congestion`, which turn gave them, and from which readings.
_RECORD = np.dtype(
    [
        ("origin", "M8[s]"),
        *((name, "f4") for name in _NUMBERS),
        *((name, "M8[s]") for name in _TIMES),
        ("turn", "i8"),  # 0 before its first
        ("checksum", "u4"),
    ]
)


class CongestionWatch:
    """Only the worker's thread may use it, since it reads the history, which that thread moves in place."""

    def __init__(self, model: Model, policy: Policy) -> None:
        self._model = model
        self._policy = policy
        self._steps = congestion_steps(model, policy.congestion_horizon)
        self._panel: Panel | None = None
        self._records = _blank_records(0)
        self._checksums = np.zeros(0, np.uint32)  # of each cell's readings as they stand
        self._is_pending = np.zeros(0, bool)
        self._turn = 0
        self.horizon_seconds = self._steps * model.manifest.task.step
        if policy.congestion_horizon is None and self.horizon_seconds < WEEK:
            reach = format_duration(self.horizon_seconds)
            log.info("/congestion looks %s ahead, not a week: %s reaches no further.", reach, model.path.name)

    @property
    def pending(self) -> int:
        """How many cells have readings that their result does not yet reflect."""
        return int(self._is_pending.sum())

    def update(self, panel: Panel) -> None:
        """Notes which cells have changed. If one turn is enough for them, it is taken at once."""
        self._records = self._records_of(panel.cells)
        self._panel = panel
        self._checksums = np.array([zlib.crc32(np.ascontiguousarray(series).data) for series in panel.values], "u4")
        origin = as_times(np.array(panel.end - panel.period))
        is_blank = self._records["turn"] == 0
        has_changed = (self._records["origin"] != origin) | (self._records["checksum"] != self._checksums)
        self._records["origin"][is_blank] = origin
        self._is_pending = is_blank | has_changed
        if self.pending * self._steps <= _STEPS_IN_A_TURN:
            self.advance()

    def advance(self) -> None:
        """Takes one turn, for the pending cells that have waited longest."""
        if self._panel is None or not self.pending:
            return
        rows = self._next_rows()
        part = self._panel.with_cells([self._panel.cells[row] for row in rows.tolist()])
        policy = self._policy
        congestion = congestion_chances(self._model, part, policy.above, self._steps, policy.at_least)
        columns = congestion_columns(part, part.steps, congestion)
        for name in ("origin", *_NUMBERS, *_TIMES):
            self._records[name][rows] = columns[name]
        self._turn += 1
        self._records["turn"][rows] = self._turn
        self._records["checksum"][rows] = self._checksums[rows]
        self._is_pending[rows] = False

    def columns(self, stale: Bools) -> Columns:
        """Returns a copy of the results, in the Panel's order. A cell that is stale or has had no turn is blank."""
        records = self._records.copy()
        _clear(records, stale)
        cells = self._panel.cells if self._panel else ()
        return {"cell": along(cells, 0, 1)} | {name: records[name] for name in ("origin", *_NUMBERS, *_TIMES)}

    def _next_rows(self) -> Ints:
        if self._model.manifest.graph:  # it needs all its cells
            return np.arange(len(self._records))
        pending_rows = np.flatnonzero(self._is_pending)
        longest_waiting = np.argsort(self._records["turn"][pending_rows], kind="stable")
        return pending_rows[longest_waiting[: max(_STEPS_IN_A_TURN // self._steps, 1)]]

    def _records_of(self, cells: tuple[str, ...]) -> Array:
        """Returns the records in the order of these cells. A new cell's is blank."""
        known_cells = self._panel.cells if self._panel else ()
        if cells == known_cells:
            return self._records
        if self._model.manifest.graph:  # a cell's result depends on which others there are
            return _blank_records(len(cells))
        row_of = {cell: row for row, cell in enumerate(known_cells)}
        with_blank_last = np.concatenate([self._records, _blank_records(1)])
        return with_blank_last[[row_of.get(cell, -1) for cell in cells]]


def _blank_records(count: int) -> Array:
    records = np.zeros(count, _RECORD)
    _clear(records, np.ones(count, bool))
    return records


def _clear(records: Array, chosen: Bools) -> None:
    for name in _NUMBERS:
        records[name][chosen] = np.nan
    for name in _TIMES:
        records[name][chosen] = _NO_TIME
