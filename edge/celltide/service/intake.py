"""Reads the files that have landed into the state, and drops what has grown too old."""

import hashlib
import sqlite3
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from celltide.arrays import Ints
from celltide.data.readers import read_file
from celltide.data.readers.assemble.grid import find_grid, spacing
from celltide.data.readers.assemble.store import Block, Store
from celltide.data.readers.assemble.table_times import UnclearDateOrder
from celltide.data.readers.file_contents import Contents
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.parse.kpi_expressions import key
from celltide.data.times import DAY, MINUTE, format_time
from celltide.errors import CelltideError, FileError, listed, log, nearest
from celltide.service.folder import Arrival, Folder
from celltide.service.history import History, span_of, trusted
from celltide.service.state import Column, State

RESULTS = ("read", "refused", "ignored")  # an ignored file is sound, but holds none of the KPIs
MAX_KPIS = 16  # that are served unasked
MAX_CELLS = 100_000  # in one file
MAX_VALUES = 1 << 28  # cells × stamps, of one KPI in one file
CLOCK_SLACK = 5 * MINUTE
RETRY_SECONDS = 60  # after the disk, not the file, was at fault
SETTLE_SECONDS = 0.2  # that a file must have been left alone
DOUBT_SECONDS = 2.0  # the same for one that looks unfinished
_BATCH_SECONDS, _ROUND_SECONDS = 0.5, 20.0
_SWEEP_EVERY = 64  # prunings


class _Future(FileError):
    """It is tried again once its time has come."""

    def __init__(self, path: Path, start: int) -> None:
        super().__init__(path, f"it is stamped in the future, at {format_time(start)}. Is this box's clock right?")
        self.start = start


def _column(name: str, block: Block, cells: list[str], options: ReadOptions) -> Column:
    assert block.rows
    (cell, stamp, values, _), grid = block.rows, find_grid([block], options.likely_step or options.step)
    times, slot = np.unique(grid.first + (grid.slots(block) + block.ends) * grid.period, return_inverse=True)
    order = sorted(block.cells.tolist(), key=cells.__getitem__)
    if len(order) > MAX_CELLS or len(order) * len(times) > MAX_VALUES:
        raise FileError(block.path, f"a file may hold {MAX_CELLS:,} cells, and {MAX_VALUES:,} values of a KPI.")
    if not block.period and (filled := slot[stamp][~np.isnan(values)]).size:  # not the empty rows for the rest of a day
        times = times[: filled.max() + 1]
    if times[-1] - block.ends * grid.period > time.time() + CLOCK_SLACK:
        raise _Future(block.path, int(times[-1]) - block.ends * grid.period)
    rank, measured = np.zeros(len(cells), np.intp), ~np.isnan(values)
    rank[order] = np.arange(len(order))
    table, place = (
        np.full((len(times), len(order)), np.nan, values.dtype),
        (slot[stamp][measured], rank[cell][measured]),
    )
    table[place] = values[measured]
    if (clash := table[place] != values[measured]).any() and options.on_conflict != "newest":
        when, which = format_time(times[place[0][clash][0]]), cells[order[place[1][clash][0]]]
        raise FileError(block.path, f"{when} appears twice for cell {which}, with conflicting values of {name}.")
    return Column(name, block.period, block.ends, [cells[code] for code in order], times, table)


def _ends_midway(path: Path) -> bool:
    """A table's last number may be half written, and would read as a smaller one."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 1, 0))
        return file.read(1) in b"0123456789.,;\t"


class Intake:
    """`options` read what any of the histories needs, and `seconds` is the longest; 0 for the starter's."""

    def __init__(
        self, state: State, folder: Folder, options: ReadOptions, histories: Sequence[History], seconds: int
    ) -> None:
        self._state, self._folder, self.histories = state, folder, histories
        self._options, self._seconds = options, seconds
        self._settings = hashlib.sha256(repr((options, seconds)).encode()).hexdigest()
        self._deferred: dict[int, Callable[[], bool]] = {}  # refused files, and when each is worth another try
        self._touched, self._prunings = [np.zeros(0, np.int64)], 0
        self.counts: dict[str, int] = {result: state.fact(result) or 0 for result in RESULTS}
        self.waiting = self.backlog = False  # files are still settling; more were there than one round takes

    def _read(self, path: Path) -> tuple[Contents, list[Column]]:
        options, store = self._options, Store(self._options, may_spill=False)
        try:
            contents = read_file(path, options)
        except UnclearDateOrder:  # as in a folder that is read at once, the other files settle it
            if not (order := self._state.fact("date_order")):
                raise
            contents = read_file(path, replace(options, date_order=order))
        store.add(contents)
        own = [name for name in store.blocks if name not in options.makers_of_gaps]
        if (
            own
            and not options.kpi
            and len(own := sorted({*own, *self._state.columns()} - options.makers_of_gaps)) > MAX_KPIS
        ):
            raise CelltideError(f"the files hold over {MAX_KPIS} KPIs: {listed(own, 12)}. Pick some with --kpi.")
        columns = [
            _column(name, block, store.cells, options) for name, blocks in store.blocks.items() for block in blocks
        ]
        columns = [own for own in columns if own.period or not np.isnan(own.values).all()]  # nor a file of such rows
        for history in self.histories:
            history.check(path, columns)
        return contents, columns

    def _learn(self, contents: Contents) -> None:
        """Keeps what this file shows of how the others are to be read."""
        if order := contents.recognised.get("date_order"):
            self._state.set_fact("date_order", order if self._state.fact("date_order") in (None, order) else "")
        facts = {f"name of {key(name)}": name for name in {own.column for own in contents.readings}}
        for name, value in (facts | {f"kind of {key(name)}": kind for name, kind in contents.kinds.items()}).items():
            if self._state.fact(name) is None:
                self._state.set_fact(name, value)

    def _defer(self, arrival: Arrival, error: Exception) -> None:
        due = time.monotonic() + RETRY_SECONDS
        if isinstance(error, _Future):
            self._deferred[arrival.mark] = lambda start=error.start: time.time() + CLOCK_SLACK >= start  # type: ignore[misc]
        elif isinstance(error, UnclearDateOrder):
            self._deferred[arrival.mark] = lambda: bool(self._state.fact("date_order"))
        elif isinstance(error, MemoryError) or any(getattr(own, "errno", None) for own in (error, error.__context__)):
            self._deferred[arrival.mark] = lambda: time.monotonic() > due

    def _take(self, arrival: Arrival) -> str | None:
        """What became of a file; None if it is too soon to tell."""
        try:
            if arrival.age < SETTLE_SECONDS or (arrival.age < DOUBT_SECONDS and _ends_midway(arrival.path)):
                return None
            contents, columns = self._read(arrival.path)
        except sqlite3.Error:  # the state is at fault, not the file
            raise
        except Exception as error:  # whatever one file holds, the service goes on
            if arrival.age < DOUBT_SECONDS or not arrival.unchanged():
                return None
            named = "" if isinstance(error, FileError) else f"{arrival.path}: "
            log.warning("refused %s%s", named, error if isinstance(error, CelltideError) else repr(error))
            self._defer(arrival, error)
            return "refused"
        if not arrival.unchanged():
            return None
        if not columns:
            kpi, known = self._options.kpi, contents.columns
            why = f"it has no {listed(kpi)} for any cell. {nearest(kpi[0], known)}" if kpi and known else "it is empty."
            log.warning("ignored %s: %s", arrival.path, why)
            return "ignored"
        times = np.concatenate([column.times for column in columns])
        self._touched += [
            times,
            self._state.retract(arrival.path, contents.modified, int(times.min()), int(times.max())),
        ]
        self._state.add(arrival.path, contents.modified, columns)
        self._learn(contents)
        return "read"

    def _prune(self) -> None:
        """Keeps a number of steps, not a span of time, so that no stray stamp can push history out."""
        for column in self._state.columns():
            stamps = self._state.stamps(column)
            if len(times := trusted(np.unique(stamps[:, 0]), self._state, column)) > 1:
                declared = stamps[stamps[:, 1] > 0, 1]
                step = min(spacing(times), int(declared.min(initial=DAY)))
                kept = (span_of(self._seconds, self._options.step or step) + DAY) // min(step, DAY // 4)
                if len(times) > kept:
                    self._state.drop_before(column, int(times[-kept]))
        if self._prunings % _SWEEP_EVERY == 0:
            self._state.sweep()
        self._prunings += 1

    def run(self, stopping: Callable[[], bool]) -> None:
        """One round. A file and the note that it was seen are committed together."""
        state, began = self._state, time.monotonic()
        if state.fact("settings") != self._settings:  # what the folder still holds is read again
            with state.transaction():
                state.forget(state.seen())
                state.set_fact("settings", self._settings)
        arrivals, gone = self._folder.scan(state.seen())
        marks = {arrival.mark for arrival in arrivals}
        self._deferred = {mark: due for mark, due in self._deferred.items() if mark in marks and not due()}
        queue = [arrival for arrival in arrivals if arrival.mark not in self._deferred][::-1]
        self.waiting = False
        while queue and not stopping() and time.monotonic() - began < _ROUND_SECONDS:
            counts, until = dict(self.counts), time.monotonic() + _BATCH_SECONDS
            with state.transaction():
                while queue and time.monotonic() < until:
                    if (result := self._take(arrival := queue.pop())) is None:
                        self.waiting = True
                        continue
                    counts[result] += 1
                    state.set_fact(result, counts[result])
                    if arrival.mark not in self._deferred:
                        state.mark_seen(arrival.mark)
                if counts["read"] > self.counts["read"]:
                    self._prune()
            self.counts = counts
        self.backlog = bool(queue) or self.retry_is_due()
        if len(gone):
            with state.transaction():
                state.forget(gone)

    def retry_is_due(self) -> bool:
        return any(due() for due in self._deferred.values())

    def touched(self) -> Ints:
        """The times whose readings have changed since the last call."""
        times, self._touched = np.unique(np.concatenate(self._touched)), [np.zeros(0, np.int64)]
        return times


def joined(options: Sequence[ReadOptions]) -> ReadOptions:
    """Options that read all that any of these do."""
    if len({own.timezone for own in options}) > 1:
        raise CelltideError("the bundles were trained in different time zones. Pass the files' own with --timezone.")
    kpi, gap_when = (
        tuple(dict.fromkeys(name for own in options for name in getattr(own, field))) for field in ("kpi", "gap_when")
    )
    if kpi and not all(own.kpi for own in options):
        raise CelltideError("one bundle names no KPI. Serve it apart, with --kpi.")
    return replace(options[0], kpi=kpi, gap_when=gap_when, one_kpi=False)
