"""All that the service must not lose, in one SQLite file and a folder of waiting posts (docs/formats.md)."""

import contextlib
import hashlib
import json
import os
import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from celltide.arrays import Floats, Ints
from celltide.service.database import Database
from celltide.service.inbox import Inbox

COPIES = 2  # of the same values from different files: a second outlives a correction of the first
_END_OF_TIME = 1 << 62


def signature(data: bytes) -> int:
    """Returns a hash that fits an SQLite integer."""
    digest = hashlib.blake2b(data, digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)


def _sortable(path: Path) -> bytes:
    """Returns a path as bytes that sort as paths do, part by part."""
    return os.fsencode(path).replace(b"/", b"\0")


def _absolute(path: Path) -> bytes:
    return os.fsencode(path.absolute())


def _signature_fact(bundle_path: Path) -> str:
    return f"signature of {_absolute(bundle_path)!r}"


@dataclass(frozen=True, eq=False)
class Column:
    """One counter or KPI of one file."""

    name: str
    period: int  # the step in seconds, as a counter file declares it; 0 for a table
    ends: bool  # the times label the end of their interval
    cells: list[str]
    times: Ints
    values: Floats  # (times, cells); float64 for a running total


class StoredReadings(NamedTuple):
    """One column of one file at one time."""

    time: int
    period: int  # as in `Column`, and so is `ends`
    ends: int
    roster: int  # the id of the list of cells
    data: bytes  # a little-endian float for each of those cells

    def values(self, cell_count: int) -> Floats:
        if len(self.data) not in (4 * cell_count, 8 * cell_count):
            raise sqlite3.DatabaseError("some readings do not fit their list of cells")
        return np.frombuffer(self.data, f"<f{len(self.data) // cell_count}")


class State:
    """Used by one thread. Every change is made inside `transaction`, so a kill leaves all of it or none."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / "state.sqlite"
        self.database = Database(self.path)
        self.inbox = Inbox(folder / "posted")  # the one part that other threads may use

    def close(self) -> None:
        self.database.close()

    def is_lost(self) -> bool:
        """Whether the file has been deleted."""
        return self.database.is_lost()

    def restore(self) -> None:
        """Writes the file anew if it has been deleted."""
        self.database.restore()

    def size(self) -> int:
        """Returns the file's size in bytes."""
        return self._value("PRAGMA page_count") * self._value("PRAGMA page_size")

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        self._run("BEGIN")
        try:
            yield
            self._run("COMMIT")
        finally:
            self.database.connection.rollback()

    def _run(self, query: str, *arguments: object) -> sqlite3.Cursor:
        return self.database.connection.execute(query, arguments)

    def _value(self, query: str, *arguments: object) -> Any:
        """Returns the first value of the query's first row, or None."""
        row = self._run(query, *arguments).fetchone()
        return row[0] if row else None

    # Facts: counts, and what earlier files showed of how to read later ones.

    def fact(self, name: str) -> Any:
        return self._value("SELECT value FROM facts WHERE name = ?", name)

    def set_fact(self, name: str, value: int | str | bytes) -> None:
        self._run("REPLACE INTO facts VALUES (?, ?)", name, value)

    # Bundles.

    def bundle(self, path: Path) -> bytes | None:
        """Returns the last good bundle that lay at `path`."""
        return self._value("SELECT data FROM bundles WHERE path = ?", _absolute(path))

    def bundle_signature(self, path: Path) -> bytes:
        """Returns the signature that came with that bundle, which is empty if none was asked for."""
        return self.fact(_signature_fact(path)) or b""

    def keep_bundle(self, path: Path, data: bytes, signed_with: bytes = b"") -> None:
        self.set_fact(_signature_fact(path), signed_with)
        self._run("REPLACE INTO bundles VALUES (?, ?)", _absolute(path), data)

    def keep_only_bundles(self, paths: Iterable[Path]) -> None:
        kept_paths = [_absolute(path) for path in paths]
        placeholders = ",".join("?" * len(kept_paths))
        self._run(f"DELETE FROM bundles WHERE path NOT IN ({placeholders})", *kept_paths)

    # The marks of the files that were dealt with and still lie in the folder.

    def seen(self) -> Ints:
        """Returns the marks, sorted."""
        rows = self._run("SELECT signature FROM seen ORDER BY signature")
        return np.fromiter((mark for (mark,) in rows), np.int64)

    def mark_seen(self, mark: int) -> None:
        self._run("REPLACE INTO seen VALUES (?)", mark)

    def forget(self, marks: Ints) -> None:
        rows = ((mark,) for mark in marks.tolist())
        self.database.connection.executemany("DELETE FROM seen WHERE signature = ?", rows)

    # Writing readings.

    def retract(self, path: Path, modified: int, first: int, last: int) -> Ints:
        """Drops the readings that a new version of a file supersedes, and returns their times.

        The new version spans `first` to `last`. What lies before it stays, as a file may be overwritten with each
        new step. If the file is the same and only the way of reading it has changed, nothing stays.
        """
        stored_path = _sortable(path)
        latest = self._run("SELECT id, modified FROM files WHERE path = ? ORDER BY id DESC", stored_path).fetchone()
        if latest is None:
            return np.zeros(0, np.int64)
        latest_id, latest_modified = latest
        superseded_from = 0 if latest_modified == modified else first
        any_version = "file IN (SELECT id FROM files WHERE path = ?)"
        times: list[int] = []
        for column in self.columns():
            times += self._drop_readings("file = ?", (column, superseded_from, _END_OF_TIME, latest_id))
            times += self._drop_readings(any_version, (column, first, last, stored_path))
        return np.array(times, np.int64)

    def _drop_readings(self, which_files: str, arguments: Sequence[object]) -> list[int]:
        """Returns the times of what it drops. `arguments` are the column, two times, and that of `which_files`."""
        rows = f"FROM readings WHERE kpi = ? AND time BETWEEN ? AND ? AND {which_files}"
        times = [time for (time,) in self._run(f"SELECT time {rows}", *arguments)]
        self._run(f"DELETE {rows}", *arguments)
        return times

    def add(self, path: Path, modified: int, columns: list[Column]) -> None:
        """Stores one version of a file. `modified` is in nanoseconds."""
        file_id = self._run("INSERT INTO files (path, modified) VALUES (?, ?)", _sortable(path), modified).lastrowid
        for column in columns:
            roster = self._add_roster(column.cells)
            little_endian = column.values.astype(column.values.dtype.newbyteorder("<"))
            for time, values in zip(column.times.tolist(), little_endian, strict=True):
                readings = StoredReadings(time, column.period, column.ends, roster, values.tobytes())
                self._add_readings(column.name, readings, file_id)

    def _add_roster(self, cells: list[str]) -> int:
        text = json.dumps(cells).encode()
        roster = signature(text)
        if not self._value("SELECT 1 FROM rosters WHERE id = ?", roster):
            self._run("INSERT INTO rosters VALUES (?, ?)", roster, zlib.compress(text))
        return roster

    def _add_readings(self, column: str, readings: StoredReadings, file_id: int | None) -> None:
        """Stores the readings, and drops all but the newest `COPIES` of the very same ones."""
        fields = "(kpi, time, period, ends, roster, data)"
        insert = "INSERT INTO readings (kpi, time, period, ends, roster, data, file) VALUES (?, ?, ?, ?, ?, ?, ?)"
        self._run(insert, column, *readings, file_id)
        older_copies = (
            f"SELECT readings.rowid FROM readings JOIN files ON id = file WHERE {fields} = (?, ?, ?, ?, ?, ?)"
            f" ORDER BY modified DESC, path DESC LIMIT -1 OFFSET {COPIES}"
        )
        self._run(f"DELETE FROM readings WHERE rowid IN ({older_copies})", column, *readings)

    def drop_before(self, column: str, time: int) -> None:
        self._run("DELETE FROM readings WHERE kpi = ? AND time < ?", column, time)

    def sweep(self) -> None:
        """Drops the files and the rosters that no reading refers to."""
        self._run("DELETE FROM files WHERE id NOT IN (SELECT file FROM readings)")
        self._run("DELETE FROM rosters WHERE id NOT IN (SELECT roster FROM readings)")

    # Reading readings.

    def columns(self) -> list[str]:
        """Returns the names of the stored columns, sorted."""
        next_name = "SELECT min(kpi) FROM readings WHERE kpi > ?"  # a jump in the index, where DISTINCT reads it all
        names = []
        name = self._value(next_name, "")
        while name is not None:
            names.append(name)
            name = self._value(next_name, name)
        return names

    def stamps(self, column: str) -> Ints:
        """Returns the distinct rows (time, period, ends) of a column's readings, by time."""
        query = "SELECT DISTINCT time, period, ends FROM readings WHERE kpi = ? ORDER BY time"
        return np.array(self._run(query, column).fetchall(), np.int64).reshape(-1, 3)

    def readings(self, column: str, first: int, last: int) -> list[StoredReadings]:
        """Returns a column's readings from `first` to `last`, from the oldest file to the newest."""
        query = (
            "SELECT time, period, ends, roster, data FROM readings JOIN files ON id = file"
            " WHERE kpi = ? AND time BETWEEN ? AND ? ORDER BY modified, path, id"
        )
        return [StoredReadings(*row) for row in self._run(query, column, first, last)]

    def cells(self, column: str, first: int, last: int) -> set[str]:
        """Returns the cells that have readings of a column from `first` to `last`."""
        query = "SELECT DISTINCT roster FROM readings WHERE kpi = ? AND time BETWEEN ? AND ?"
        rosters = self._run(query, column, first, last).fetchall()
        return {cell for (roster,) in rosters for cell in self.roster(roster)}

    def last_written(self, column: str, first: int, last: int) -> int:
        """Returns when the newest of the files that gave these readings was modified."""
        query = "SELECT max(modified) FROM readings JOIN files ON id = file WHERE kpi = ? AND time BETWEEN ? AND ?"
        return self._value(query, column, first, last) or 0

    def roster(self, roster: int) -> list[str]:
        """Returns the list of cells that has this id."""
        packed = self._value("SELECT cells FROM rosters WHERE id = ?", roster)
        try:
            return json.loads(zlib.decompress(packed))
        except (zlib.error, TypeError):
            raise sqlite3.DatabaseError("a list of cells cannot be read") from None
