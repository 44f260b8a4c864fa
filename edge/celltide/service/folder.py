"""Finds the files that are new or changed in the watched folder. It only ever reads.

Asking for every file's status is slow in a large folder, and a network mount sends no events. So there are three
kinds of look, from the cheapest to the dearest:

- A glance, about once a second, checks the status of each folder and of the files that changed last.
- A scan lists the folders that have changed. It checks the files that are new, unread, or reported as changed.
- A full scan checks every file. It finds an old file that was rewritten in place with no event.
"""

import heapq
import os
import stat
import time
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from celltide.arrays import Bools, Ints
from celltide.data.readers.files import is_data_name
from celltide.errors import FileError, log
from celltide.service.file_events import FileEvents
from celltide.service.state import signature

# The shares of the time that unprompted looks may take. They keep an idle service idle in a folder of any size.
_GLANCE_SHARE = 0.02
_FULL_SCAN_SHARE = 0.001
_FULL_SCAN_SHARE_WITHOUT_EVENTS = 0.02
_SHORTEST_PAUSE_SECONDS = 1
_LONGEST_PAUSE_SECONDS = 300
# The coarsest clock of a file system, FAT's. Two changes within one tick leave a folder with the same times.
_CLOCK_TICK_SECONDS = 2.0
# How many of the files that changed last a glance checks, as a collector may overwrite one file with each step.
_RECENT_FILES = 64
_PRIVATE_TMP = ("/tmp", "/var/tmp")  # of which systemd gives the shipped unit empty ones of its own


class MarkedFile(NamedTuple):
    mark: int  # a number that changes whenever the file does
    status: os.stat_result


def file_mark(path: Path | str) -> MarkedFile:
    """Returns a hash of a file's path, size and times, and the status that they were taken from."""
    status = os.stat(path)  # noqa: PTH116 (a Path for each of many thousand files is slow)
    identity = b"%b %d %d %d" % (os.fsencode(path), status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    return MarkedFile(signature(identity), status)


def current_mark(path: Path | str) -> int | None:
    """Returns a file's mark, or None if the file is missing or out of reach."""
    try:
        return file_mark(path).mark
    except OSError:
        return None


def _folder_version(path: str) -> tuple[int, ...]:
    """Returns numbers that change whenever a name in the folder comes or goes."""
    # NFS answers a plain stat from its cache for up to a minute, but asks the server when something is opened.
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        status = os.fstat(descriptor)
    finally:
        os.close(descriptor)
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _after_a_pause(began: float, share: float) -> float:
    """Returns when to repeat work that began at `began`, so that it takes `share` of the time."""
    now = time.monotonic()
    pause = (now - began) / share
    return now + min(max(pause, _SHORTEST_PAUSE_SECONDS), _LONGEST_PAUSE_SECONDS)


@dataclass(frozen=True)
class Arrival:
    """A file that is new or has changed."""

    path: Path
    mark: int
    changed: float  # when it last did, on the monotonic clock

    @property
    def age(self) -> float:
        return time.monotonic() - self.changed

    def unchanged(self) -> bool:
        return current_mark(self.path) == self.mark


class Scan(NamedTuple):
    arrivals: list[Arrival]  # by path
    gone: Ints  # the marks that no file has any more


@dataclass(frozen=True)
class _Listing:
    """What one folder held when it was last listed. It keeps two numbers for a file, and not its name."""

    version: tuple[int, ...]
    version_noticed: float  # on the monotonic clock, as is `listed`
    listed: float
    has_events: bool
    subfolders: list[str]
    entries: Ints  # a hash of each file's name and inode
    marks: Ints  # of the same files

    def may_be_outdated(self, version: tuple[int, ...]) -> bool:
        """Whether the folder has changed, or may have in the same tick of its clock in which it was listed."""
        tick_end = self.version_noticed + _CLOCK_TICK_SECONDS
        return version != self.version or self.listed < tick_end <= time.monotonic()


class _RecentFile(NamedTuple):
    changed_ns: int
    path: str
    mark: int


@dataclass
class _Walk:
    """What one scan is looking for, and what it has come across."""

    seen: Ints
    is_full: bool
    changed_names: dict[str, set[str]]  # by folder
    arrivals: list[Arrival] = field(default_factory=list)
    checked_files: list[_RecentFile] = field(default_factory=list)

    def has_seen(self, marks: Ints) -> Bools:
        if not len(self.seen):
            return np.zeros(len(marks), bool)
        places = self.seen.searchsorted(marks).clip(max=len(self.seen) - 1)
        return np.asarray(self.seen[places] == marks)


class Folder:
    """The watched folder with its subfolders, but for `left_out`."""

    def __init__(self, path: Path, left_out: Path) -> None:
        if not path.is_dir():
            raise FileError(path, _why_missing(path))
        self.path = path.resolve()
        self.whole = True  # whether the last scan could list everything
        self._left_out = str(left_out.resolve())
        self._events = FileEvents()
        self._listings: dict[str, _Listing] = {}
        self._recent_files: list[_RecentFile] = []
        self._change_times: dict[int, float] = {}  # of the last scan's arrivals, by mark
        self._next_glance = 0.0
        self._next_full_scan = 0.0

    def close(self) -> None:
        self._events.close()

    def wait(self, seconds: float) -> bool:
        """Sleeps until something lands, for at most `seconds`. Returns whether a scan is due."""
        if self._events.wait(seconds):
            return True
        began = time.monotonic()
        if began >= self._next_full_scan:
            return True
        if began < self._next_glance:
            return False
        has_changed = self._glance()
        self._next_glance = _after_a_pause(began, _GLANCE_SHARE)
        return has_changed

    def _glance(self) -> bool:
        """Returns whether a folder or a recent file has changed."""
        if not self.whole or self._rewritten_files():
            return True
        try:
            return any(listing.may_be_outdated(_folder_version(path)) for path, listing in self._listings.items())
        except OSError:
            return True

    def _rewritten_files(self) -> list[str]:
        return [file.path for file in self._recent_files if current_mark(file.path) != file.mark]

    def scan(self, seen: Ints) -> Scan:
        """Returns the files whose marks are not among the sorted marks `seen`, and those of `seen` that are gone."""
        began = time.monotonic()
        changes = self._events.take()
        rewritten = self._rewritten_files()
        for path in rewritten:
            folder, name = os.path.split(path)
            changes.names.setdefault(folder, set()).add(name)
        walk = _Walk(seen, changes.overflowed or began >= self._next_full_scan, changes.names)
        self._walk_folders(walk)

        recent_files = {file for file in self._recent_files if file.path not in rewritten}
        self._recent_files = heapq.nlargest(_RECENT_FILES, recent_files.union(walk.checked_files))
        self._change_times = {arrival.mark: arrival.changed for arrival in walk.arrivals}
        if walk.is_full:
            has_events = all(listing.has_events for listing in self._listings.values())
            share = _FULL_SCAN_SHARE if has_events else _FULL_SCAN_SHARE_WITHOUT_EVENTS
            self._next_full_scan = _after_a_pause(began, share)
        return Scan(sorted(walk.arrivals, key=lambda arrival: arrival.path), self._gone(seen))

    def _gone(self, seen: Ints) -> Ints:
        if not self.whole:  # a file may lie in a folder that could not be listed
            return seen[:0]
        present = np.concatenate([listing.marks for listing in self._listings.values()])
        return seen[~np.isin(seen, present)]

    def _walk_folders(self, walk: _Walk) -> None:
        listings = {}
        faults: list[OSError] = []
        remaining = [str(self.path)]
        while remaining:
            folder = remaining.pop()
            try:
                listings[folder] = self._current_listing(folder, walk)
            except OSError as error:
                faults.append(error)
            else:
                remaining += listings[folder].subfolders
        if faults and self.whole:
            log.error("%s cannot be listed: %s.", faults[0].filename, faults[0].strerror)
        self.whole = not faults
        self._listings = listings

    def _current_listing(self, folder: str, walk: _Walk) -> _Listing:
        """Returns the folder's last listing if that still holds, and else a new one."""
        version = _folder_version(folder)
        last = self._listings.get(folder)
        if last is None:
            return self._list(folder, walk, version, time.monotonic(), {})
        is_seen = walk.has_seen(last.marks)
        is_suspect = walk.is_full or folder in walk.changed_names or last.may_be_outdated(version)
        if is_seen.all() and not is_suspect:
            return last
        version_noticed = last.version_noticed if version == last.version else time.monotonic()
        trusted_marks = {}
        if not walk.is_full:
            trusted_marks = dict(zip(last.entries[is_seen].tolist(), last.marks[is_seen].tolist(), strict=True))
        return self._list(folder, walk, version, version_noticed, trusted_marks)

    def _list(
        self, folder: str, walk: _Walk, version: tuple[int, ...], version_noticed: float, trusted_marks: dict[int, int]
    ) -> _Listing:
        """Lists a folder. A file whose entry has one of the `trusted_marks` is taken to be as it was."""
        has_events = self._events.watch(folder)
        listed = time.monotonic()
        changed_names: Collection[str] = walk.changed_names.get(folder, ())
        subfolders = []
        marks: dict[int, int] = {}
        with os.scandir(folder) as entries:
            for entry in entries:
                entry_hash = hash((entry.name, entry.inode()))
                if entry_hash in trusted_marks and entry.name not in changed_names:
                    marks[entry_hash] = trusted_marks[entry_hash]
                elif not is_data_name(entry.name) or entry.path == self._left_out:
                    continue
                elif entry.is_dir(follow_symlinks=False):
                    subfolders.append(entry.path)
                else:
                    mark = self._check_file(entry.path, walk)
                    if mark is not None:
                        marks[entry_hash] = mark
        entry_hashes = np.fromiter(marks, np.int64)
        file_marks = np.fromiter(marks.values(), np.int64)
        return _Listing(version, version_noticed, listed, has_events, subfolders, entry_hashes, file_marks)

    def _check_file(self, path: str, walk: _Walk) -> int | None:
        """Returns a regular file's mark, and notes the file as an arrival if that mark has not been seen."""
        try:
            mark, status = file_mark(path)
        except OSError:  # it went away, or is a dead link
            return None
        if not stat.S_ISREG(status.st_mode):
            return None
        heapq.heappush(walk.checked_files, _RecentFile(status.st_ctime_ns, path, mark))
        if len(walk.checked_files) > _RECENT_FILES:
            heapq.heappop(walk.checked_files)
        place = walk.seen.searchsorted(mark)
        if place == len(walk.seen) or walk.seen[place] != mark:
            age = max(time.time() - status.st_ctime, 0)
            changed = self._change_times.get(mark, time.monotonic() - age)
            walk.arrivals.append(Arrival(Path(path), mark, changed))
        return mark


def _why_missing(path: Path) -> str:
    runs_under_systemd = "INVOCATION_ID" in os.environ
    if runs_under_systemd and any(path.is_relative_to(hidden) for hidden in _PRIVATE_TMP):
        return f"no such folder. If the unit has PrivateTmp, which hides it, add BindReadOnlyPaths={path}."
    return "no such folder."
