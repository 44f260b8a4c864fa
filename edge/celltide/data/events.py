"""Turns a log of `time,cell,subscriber` into counts for each cell and step.

Only the subscribers of the last hour are held, and no identifier is written anywhere.
"""

import contextlib
import itertools
import sqlite3
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from celltide.data.readers.options import ReadOptions
from celltide.data.readers.side_tables import SideTable, stream_records
from celltide.data.times import DAY, HOUR, format_time
from celltide.data.writing import escape
from celltide.errors import CelltideError, FileError

FEATURES = ("demand", "subscribers", "arriving", "staying", "departing", "arriving_demand")
COLUMNS = {"time": ("timestamp", "datetime"), "cell": ("cellid", "cellname"), "subscriber": ("user", "imsi", "ue")}
MAX_SILENCE = 366 * DAY

# These are plain tuples, as a log has millions of them.
Event = tuple[int, str, str]  # time, cell, subscriber
_Visit = tuple[str, str]  # cell, subscriber
_Move = tuple[int, str, str]  # the start of the step, from which cell, to which


class _Chunk(NamedTuple):
    times: list[int]
    cells: list[str]
    subscribers: list[str]


class EventLog:
    """A log's events in the order of time. The log is read once to check it; one out of order is sorted on disk."""

    def __init__(
        self,
        path: SideTable,
        zone: str | None = None,
        date_order: str | None = None,
        options: ReadOptions | None = None,
    ) -> None:
        self._source = path
        self._name = path  # in messages; reading sets it for a frame or a dict
        self._zone = zone
        self._date_order = date_order
        self._options = options
        self._is_sorted = True
        cells: set[str] = set()
        days: set[int] = set()
        latest = -1
        for chunk in self._chunks():
            cells.update(chunk.cells)
            days.update(np.unique(np.array(chunk.times) // DAY).tolist())
            if (np.diff([latest, *chunk.times]) < 0).any():
                self._is_sorted = False
            latest = chunk.times[-1]
        if not cells:
            raise FileError(self._name, "the log holds no events.")
        self._refuse_stray_days(days)
        self.cells = sorted(cells)

    def _refuse_stray_days(self, days: set[int]) -> None:
        for earlier, later in itertools.pairwise(sorted(days)):
            if (later - earlier) * DAY > MAX_SILENCE:
                silence = f"from {np.datetime64(earlier, 'D')} to {np.datetime64(later, 'D')}"
                raise FileError(self._name, f"there is no event {silence}. Mend or remove the stray stamp.")

    def _chunks(self) -> Iterator[_Chunk]:
        for records in stream_records(self._source, COLUMNS, options=self._options):
            self._name = records.path
            if len(records.lines):
                times = records.times("time", self._zone, self._date_order)
                self._date_order = self._date_order or records.date_order
                yield _Chunk(times.tolist(), records.names("cell"), records.names("subscriber"))

    def __iter__(self) -> Iterator[Event]:
        events = (event for chunk in self._chunks() for event in zip(*chunk, strict=True))
        if self._is_sorted:
            yield from events
            return
        # SQLite sorts in a temporary file that it deletes, within a small cache.
        with contextlib.closing(sqlite3.connect("")) as database:
            database.execute("CREATE TABLE events (time, cell, subscriber)")
            database.executemany("INSERT INTO events VALUES (?, ?, ?)", events)
            yield from database.execute("SELECT * FROM events ORDER BY time")


def _steps(log: EventLog, step: int) -> Iterator[tuple[int, Counter[_Visit]]]:
    """The start of each step, and how many events each subscriber had in each cell. Silent steps come too."""
    start = None
    events: Counter[_Visit] = Counter()
    for time, cell, subscriber in log:
        if start is None:
            start = time // step * step
        while time >= start + step:
            yield start, events
            start += step
            events = Counter()
        events[cell, subscriber] += 1
    if start is not None:
        yield start, events


def _subscribers_by_cell(visits: Iterable[_Visit]) -> Counter[str]:
    return Counter(cell for cell, _ in visits)


def _features(events: Counter[_Visit], present: set[_Visit], present_before: set[_Visit]) -> list[Counter[str]]:
    """One step's FEATURES, each by cell."""
    arriving = present - present_before
    demand: Counter[str] = Counter()
    arriving_demand: Counter[str] = Counter()
    for visit, count in events.items():
        cell, _ = visit
        demand[cell] += count
        if visit in arriving:
            arriving_demand[cell] += count
    return [
        demand,
        _subscribers_by_cell(events),
        _subscribers_by_cell(arriving),
        _subscribers_by_cell(present & present_before),
        _subscribers_by_cell(present_before - present),
        arriving_demand,
    ]


def count_events(log: EventLog, step: int) -> Iterator[Sequence[object]]:
    """Rows of `time,cell` and FEATURES. A subscriber is present in a cell for an hour after an event there."""
    if DAY % step:
        raise CelltideError("--step must divide a day.")
    last_hour: deque[Counter[_Visit]] = deque(maxlen=max(HOUR // step, 1))
    present_before: set[_Visit] = set()
    escaped_names = list(map(escape, log.cells))
    for start, events in _steps(log, step):
        last_hour.append(events)
        present = set[_Visit]().union(*last_hour)
        features = _features(events, present, present_before)
        present_before = present
        stamp = format_time(start)
        for name, cell in zip(escaped_names, log.cells, strict=True):
            yield (stamp, name, *(feature.get(cell, 0) for feature in features))


class _Whereabouts:
    """Where and when each subscriber was last seen, for a day."""

    def __init__(self, step: int) -> None:
        self._step = step
        self._last_seen: dict[str, tuple[int, str]] = {}  # by subscriber: the time and the cell
        self._swept_at = 0

    def moves(self, now: int, cells_by_subscriber: dict[str, set[str]]) -> Iterator[_Move]:
        """The moves that the events of one instant show.

        Those events have no order, so a subscriber's last cell counts first and the others go by name.
        """
        step_start = now // self._step * self._step
        for subscriber, cells in cells_by_subscriber.items():
            route = []
            if subscriber in self._last_seen:
                seen_at, last_cell = self._last_seen[subscriber]
                if now - seen_at <= DAY:
                    route.append(last_cell)
            route += sorted(cells.difference(route))
            for source, target in itertools.pairwise(route):
                yield step_start, source, target
            self._last_seen[subscriber] = (now, route[-1])
        if now - self._swept_at > DAY:
            self._sweep(now)

    def _sweep(self, now: int) -> None:
        sightings = self._last_seen.items()
        self._last_seen = {subscriber: (time, cell) for subscriber, (time, cell) in sightings if now - time <= DAY}
        self._swept_at = now


def count_moves(log: EventLog, step: int, until: int | None) -> Iterator[_Move]:
    """(step, from, to) for each time that a subscriber is next seen in another cell, within a day."""
    whereabouts = _Whereabouts(step)
    now = 0
    cells_by_subscriber: dict[str, set[str]] = {}  # at `now`
    for time, cell, subscriber in log:
        if until is not None and time >= until:
            break
        if time != now:
            yield from whereabouts.moves(now, cells_by_subscriber)
            now = time
            cells_by_subscriber = {}
        cells_by_subscriber.setdefault(subscriber, set()).add(cell)
    yield from whereabouts.moves(now, cells_by_subscriber)
