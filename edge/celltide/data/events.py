"""Turns a log of `time,cell,subscriber` into counts for each cell and step.

Only the subscribers of the last hour are held, and no identifier is written anywhere.
"""

import contextlib
import itertools
import sqlite3
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from celltide.data.readers.options import ReadOptions
from celltide.data.readers.side_tables import stream_records
from celltide.data.times import DAY, HOUR, format_time
from celltide.data.writing import escape
from celltide.errors import CelltideError, FileError

FEATURES = ("demand", "subscribers", "arriving", "staying", "departing", "arriving_demand")
COLUMNS = {"time": ("timestamp", "datetime"), "cell": ("cellid", "cellname"), "subscriber": ("user", "imsi", "ue")}
MAX_SILENCE = 366 * DAY

Event = tuple[int, str, str]


class EventLog:
    """Reads the log once to check it. One that is out of order is then sorted on disk."""

    def __init__(
        self, path: Path, zone: str | None = None, date_order: str | None = None, options: ReadOptions | None = None
    ) -> None:
        self._path, self._zone, self._order, self._options = path, zone, date_order, options
        cells: set[str] = set()
        days: set[int] = set()
        self._sorted, latest = True, -1
        for times, names, _ in self._chunks():
            cells.update(names)
            days.update(np.unique(np.array(times) // DAY).tolist())
            self._sorted &= bool((np.diff([latest, *times]) >= 0).all())
            latest = times[-1]
        if not cells:
            raise FileError(path, "the log holds no events.")
        ordered = np.array(sorted(days)) * DAY
        if (silent := np.diff(ordered) > MAX_SILENCE).any():
            before, after = (format_time(ordered[silent.argmax() + side])[:10] for side in (0, 1))
            raise FileError(path, f"there is no event from {before} to {after}. Mend or remove the stray stamp.")
        self.cells = sorted(cells)

    def _chunks(self) -> Iterator[tuple[list[int], list[str], list[str]]]:
        for records in stream_records(self._path, COLUMNS, options=self._options):
            if len(records.lines):
                times = records.times("time", self._zone, self._order)
                self._order = self._order or records.date_order
                yield times.tolist(), records.names("cell"), records.names("subscriber")

    def __iter__(self) -> Iterator[Event]:
        """In the order of time."""
        events = (event for chunk in self._chunks() for event in zip(*chunk, strict=True))
        if self._sorted:
            yield from events
            return
        # SQLite sorts in a temporary file that it deletes, within a small cache.
        with contextlib.closing(sqlite3.connect("")) as database:
            database.execute("CREATE TABLE events (time, cell, subscriber)")
            database.executemany("INSERT INTO events VALUES (?, ?, ?)", events)
            yield from database.execute("SELECT * FROM events ORDER BY time")


def _steps(log: EventLog, step: int) -> Iterator[tuple[int, Counter[tuple[str, str]]]]:
    """Each step's events by cell and subscriber, silent steps too."""
    start, seen = None, Counter[tuple[str, str]]()
    for time, cell, subscriber in log:
        start = time // step * step if start is None else start
        while time >= start + step:
            yield start, seen
            start, seen = start + step, Counter()
        seen[cell, subscriber] += 1
    if start is not None:
        yield start, seen


def count_events(log: EventLog, step: int) -> Iterator[Sequence[object]]:
    """Rows of `time,cell` and FEATURES. A subscriber is present in a cell for an hour after an event there."""
    if DAY % step:
        raise CelltideError("--step must divide a day.")
    recent: deque[Counter[tuple[str, str]]] = deque(maxlen=max(HOUR // step, 1))
    before: set[tuple[str, str]] = set()
    names = list(map(escape, log.cells))
    for start, seen in _steps(log, step):
        recent.append(seen)
        present = set[tuple[str, str]]().union(*recent)
        arriving, demand, new_demand = present - before, Counter[str](), Counter[str]()
        for pair, count in seen.items():
            demand[pair[0]] += count
            new_demand[pair[0]] += count * (pair in arriving)
        groups = (seen, arriving, present & before, before - present)
        counts = [demand, *(Counter(cell for cell, _ in group) for group in groups), new_demand]
        label, before = format_time(start), present
        yield from (
            (label, name, *(c.get(cell, 0) for c in counts)) for name, cell in zip(names, log.cells, strict=True)
        )


def count_moves(log: EventLog, step: int, until: int | None) -> Iterator[tuple[int, str, str]]:
    """(step, from, to) for each time that a subscriber is next seen in another cell, within a day."""
    last: dict[str, tuple[int, tuple[str, ...]]] = {}
    moment: dict[str, set[str]] = {}
    now = swept = 0

    def settle() -> Iterator[tuple[int, str, str]]:
        # Events with one stamp have no order, so a subscriber's own cell counts first and the rest go by name.
        for subscriber, cells in moment.items():
            then, path = last.get(subscriber, (now, ()))
            path = path[-1:] if now - then <= DAY else ()
            path += tuple(sorted(cells.difference(path)))
            yield from ((now // step * step, a, b) for a, b in itertools.pairwise(path))
            last[subscriber] = now, path
        moment.clear()

    for time, cell, subscriber in log:
        if until is not None and time >= until:
            break
        if time != now:
            yield from settle()
            now = time
            if now - swept > DAY:
                last, swept = {who: seen for who, seen in last.items() if now - seen[0] <= DAY}, now
        moment.setdefault(subscriber, set()).add(cell)
    yield from settle()
