"""Reads the files and the posts that have come into the state, and drops what has grown too old."""

import hashlib
import sqlite3
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from celltide.arrays import Ints
from celltide.data.readers import read_file
from celltide.data.readers.assemble.table_times import UnclearDateOrder
from celltide.data.readers.file_contents import Contents
from celltide.data.readers.formats.line_protocol import read_posted
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.parse.kpi_expressions import key
from celltide.errors import CelltideError, FileError, listed, log, nearest
from celltide.service.file_columns import CLOCK_SLACK, FromTheFuture, columns_of
from celltide.service.folder import Arrival, Folder
from celltide.service.history import History
from celltide.service.inbox import Post
from celltide.service.state import Column, State
from celltide.service.stored_times import drop_old_readings

RESULTS = ("read", "refused", "ignored")  # an ignored file is sound, but holds none of the KPIs
RETRY_SECONDS = 60  # after the disk, not the file, was at fault
SETTLE_SECONDS = 0.2  # that a file must have been left alone
DOUBT_SECONDS = 2.0  # the same for one that looks unfinished
_BATCH_SECONDS = 0.5  # of reading that one commit covers
_ROUND_SECONDS = 20.0  # of reading, after which the forecasts get their turn
_PRUNINGS_PER_SWEEP = 64


class Intake:
    """`options` read what any of the histories needs, and `seconds` is the longest history; 0 for the starter's."""

    def __init__(
        self, state: State, folder: Folder, options: ReadOptions, histories: Sequence[History], seconds: int
    ) -> None:
        self.histories = histories
        self.counts: dict[str, int] = {result: state.fact(result) or 0 for result in RESULTS}
        self.waiting = False  # some files are still settling
        self.backlog = False  # there were more files than one round takes
        self._state = state
        self._folder = folder
        self._options = options
        self._seconds = seconds
        self._settings = hashlib.sha256(repr((options, seconds)).encode()).hexdigest()
        # The marks of refused files, each with a function that says when the file is worth another try.
        self._deferred: dict[int, Callable[[], bool]] = {}
        self._touched: list[Ints] = []
        self._prunings = 0
        self._stored_columns = state.columns()  # a copy, for the threads that check posts

    def run(self, stopping: Callable[[], bool]) -> None:
        """Takes in one round of posts and files."""
        deadline = time.monotonic() + _ROUND_SECONDS
        self._forget_files_if_settings_changed()
        arrivals, gone = self._folder.scan(self._state.seen())
        marks = {arrival.mark for arrival in arrivals}
        self._deferred = {mark: is_due for mark, is_due in self._deferred.items() if mark in marks and not is_due()}
        queue: deque[Post | Arrival] = deque(self._state.inbox.waiting())
        queue += (arrival for arrival in arrivals if arrival.mark not in self._deferred)
        self.waiting = False
        while queue and not stopping() and time.monotonic() < deadline:
            self._take_batch(queue)
        self.backlog = bool(queue) or self.retry_is_due()
        if len(gone):
            with self._state.transaction():
                self._state.forget(gone)

    def check_post(self, body: bytes, precision: str, received: int) -> None:
        """Raises the error for which a file with this content would be refused. Any thread may call it."""
        self._checked_columns(self._read_post(body, precision, received))

    def retry_is_due(self) -> bool:
        return any(is_due() for is_due in self._deferred.values())

    def touched(self) -> Ints:
        """Returns the times whose readings have changed since the last call."""
        times = np.unique(np.concatenate([np.zeros(0, np.int64), *self._touched]))
        self._touched = []
        return times

    def _forget_files_if_settings_changed(self) -> None:
        """What the folder still holds is then read again."""
        if self._state.fact("settings") != self._settings:
            with self._state.transaction():
                self._state.forget(self._state.seen())
                self._state.set_fact("settings", self._settings)

    def _take_batch(self, queue: deque[Post | Arrival]) -> None:
        """Takes from the queue, in one transaction.

        A file and the note that it was seen are committed together. A post leaves the inbox only after the commit.
        A kill between the two has it read again, and it then replaces its own readings.
        """
        post_results: dict[Post, str] = {}
        counts = dict(self.counts)
        deadline = time.monotonic() + _BATCH_SECONDS
        with self._state.transaction():
            while queue and time.monotonic() < deadline:
                arrival = queue.popleft()
                result: str | None
                if isinstance(arrival, Post):
                    result = self._take_post(arrival)
                    post_results[arrival] = result
                else:
                    result = self._take_file(arrival)
                    if result is None:
                        self.waiting = True
                        continue
                    if arrival.mark not in self._deferred:
                        self._state.mark_seen(arrival.mark)
                counts[result] += 1
                self._state.set_fact(result, counts[result])
            if counts["read"] > self.counts["read"]:
                self._prune()
        self.counts = counts
        for post, result in post_results.items():
            self._state.inbox.remove(post, was_refused=result == "refused")

    def _take_post(self, post: Post) -> str:
        """Returns which of the RESULTS became of a post. It was sound when it came, but the flags may have changed."""
        try:
            contents = self._read_post(post.path.read_bytes(), post.precision, post.received)
            columns = self._checked_columns(contents)
        except FileNotFoundError:
            log.error("the post %s was deleted before it was read.", post.path)
            return "refused"
        except CelltideError as error:
            log.warning("refused the post %s, and kept it with the ending .refused: %s", post.path, error)
            return "refused"
        return self._store(post.path, contents, columns)

    def _read_post(self, body: bytes, precision: str, received: int) -> Contents:
        """A point with no stamp gets the time at which the post came, as in InfluxDB."""
        contents = read_posted(body, self._options, precision, now=received / 1e9)
        return replace(contents, modified=received)

    def _take_file(self, arrival: Arrival) -> str | None:
        """Returns which of the RESULTS became of a file, or None if it is too soon to tell."""
        try:
            if _may_still_be_written(arrival):
                return None
            contents = self._read(arrival.path)
            columns = self._checked_columns(contents)
        except sqlite3.Error:  # the state is at fault, not the file
            raise
        except Exception as error:  # whatever one file holds, the service goes on
            if arrival.age < DOUBT_SECONDS or not arrival.unchanged():
                return None
            _log_refusal(arrival.path, error)
            self._defer(arrival, error)
            return "refused"
        if not arrival.unchanged():
            return None
        return self._store(arrival.path, contents, columns)

    def _read(self, path: Path) -> Contents:
        try:
            return read_file(path, self._options)
        except UnclearDateOrder:  # as in a folder that is read at once, the other files settle it
            date_order = self._state.fact("date_order")
            if not date_order:
                raise
            return read_file(path, replace(self._options, date_order=date_order))

    def _checked_columns(self, contents: Contents) -> list[Column]:
        columns = columns_of(contents, self._options, self._stored_columns)
        for history in self.histories:
            history.check(contents.path, columns)
        return columns

    def _defer(self, arrival: Arrival, error: Exception) -> None:
        """Plans another try, if the cause of the refusal may pass while the file stays as it is."""
        if isinstance(error, FromTheFuture):
            start = error.start
            self._deferred[arrival.mark] = lambda: time.time() + CLOCK_SLACK >= start
        elif isinstance(error, UnclearDateOrder):
            self._deferred[arrival.mark] = lambda: bool(self._state.fact("date_order"))
        elif _is_fault_of_the_machine(error):
            retry_time = time.monotonic() + RETRY_SECONDS
            self._deferred[arrival.mark] = lambda: time.monotonic() > retry_time

    def _store(self, path: Path, contents: Contents, columns: list[Column]) -> str:
        """Puts a sound file's readings in the place of those of its earlier versions. Returns one of the RESULTS."""
        if not columns:
            log.warning("ignored %s: %s", path, self._why_ignored(contents))
            return "ignored"
        times = np.concatenate([column.times for column in columns])
        retracted_times = self._state.retract(path, contents.modified, int(times.min()), int(times.max()))
        self._touched += [times, retracted_times]
        self._state.add(path, contents.modified, columns)
        self._stored_columns = self._state.columns()
        self._learn(contents)
        return "read"

    def _why_ignored(self, contents: Contents) -> str:
        kpis = self._options.kpi
        if kpis and contents.columns:
            return f"it has no {listed(kpis)} for any cell. {nearest(kpis[0], contents.columns)}"
        return "it is empty."

    def _learn(self, contents: Contents) -> None:
        """Keeps what this file shows of how the others are to be read."""
        date_order = contents.recognised.get("date_order")
        if date_order:
            files_agree = self._state.fact("date_order") in (None, date_order)
            self._state.set_fact("date_order", date_order if files_agree else "")
        facts = {f"name of {key(readings.column)}": readings.column for readings in contents.readings}
        facts |= {f"kind of {key(name)}": kind for name, kind in contents.kinds.items()}
        for name, value in facts.items():
            if self._state.fact(name) is None:
                self._state.set_fact(name, value)

    def _prune(self) -> None:
        for column in self._state.columns():
            drop_old_readings(self._state, column, self._seconds, self._options.step)
        if self._prunings % _PRUNINGS_PER_SWEEP == 0:
            self._state.sweep()
        self._prunings += 1


def _may_still_be_written(arrival: Arrival) -> bool:
    if arrival.age < SETTLE_SECONDS:
        return True
    return arrival.age < DOUBT_SECONDS and _ends_midway(arrival.path)


def _ends_midway(path: Path) -> bool:
    """A table's last number may be half written, and would read as a smaller one."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 1, 0))
        return file.read(1) in b"0123456789.,;\t"


def _is_fault_of_the_machine(error: Exception) -> bool:
    """Whether memory ran out or a system call failed. A reader may have wrapped the system's error in its own."""
    if isinstance(error, MemoryError):
        return True
    return any(getattr(cause, "errno", None) for cause in (error, error.__context__))


def _log_refusal(path: Path, error: Exception) -> None:
    if isinstance(error, FileError):  # it names the file itself
        log.warning("refused %s", error)
    elif isinstance(error, CelltideError):
        log.warning("refused %s: %s", path, error)
    else:
        log.warning("refused %s: %r", path, error)
