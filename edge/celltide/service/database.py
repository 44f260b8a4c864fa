"""The state's SQLite file: its schema, its lock, and what is done when it is deleted or damaged."""

import contextlib
import fcntl
import itertools
import os
import sqlite3
import time
from pathlib import Path

from celltide.errors import FileError, log

FORMAT_VERSION = 1

_TABLES = {"facts", "bundles", "seen", "files", "rosters", "readings"}
_SCHEMA = f"""
BEGIN;
CREATE TABLE facts (name TEXT PRIMARY KEY, value);
CREATE TABLE bundles (path BLOB PRIMARY KEY, data BLOB);
CREATE TABLE seen (signature INTEGER PRIMARY KEY);
CREATE TABLE files (id INTEGER PRIMARY KEY, path BLOB, modified INTEGER);
CREATE INDEX files_by_path ON files (path);
CREATE TABLE rosters (id INTEGER PRIMARY KEY, cells BLOB);
CREATE TABLE readings (kpi TEXT, time INTEGER, period INTEGER, ends INTEGER, roster INTEGER, file INTEGER, data BLOB);
CREATE INDEX readings_by_time ON readings (kpi, time, roster, period, ends, file);
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""
_SETTINGS = (
    "journal_mode = WAL",
    "synchronous = FULL",  # a commit outlasts a power cut
    "journal_size_limit = 4000000",  # bytes
    "temp_store = MEMORY",
    "cache_size = -500",  # KiB
)


def is_damage(error: BaseException) -> bool:
    """Whether an error says that the file is corrupt. A full or failing disk raises a subclass instead."""
    return type(error) is sqlite3.DatabaseError


class Database:
    """An open state file. While it is open, no other service can use its folder."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._open()

    def close(self) -> None:
        self._release()

    def _open(self, source: sqlite3.Connection | None = None) -> None:
        """Locks the folder and connects. With `source`, the file starts as a copy of that."""
        folder = self.path.parent
        folder.mkdir(parents=True, exist_ok=True)
        with contextlib.ExitStack() as stack:
            lock = os.open(folder, os.O_RDONLY)  # the kernel frees its lock however the process ends
            stack.callback(os.close, lock)
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                self._connect_or_start_anew(source)
            except BlockingIOError:
                raise FileError(folder, "another celltide service is already using this state.") from None
            except sqlite3.Error as error:
                raise FileError(self.path, f"the state cannot be opened: {error}.") from None
            stack.callback(lambda: self.connection.close())
            self._release = stack.pop_all().close

    def _connect_or_start_anew(self, source: sqlite3.Connection | None) -> None:
        try:
            self._connect(source)
        except sqlite3.Error as error:
            if not is_damage(error):
                raise
            self._move_aside(error)
            self._connect()

    def _connect(self, source: sqlite3.Connection | None = None) -> None:
        with contextlib.ExitStack() as stack:
            connection = sqlite3.connect(self.path, isolation_level=None)
            stack.callback(connection.close)
            if source:
                source.backup(connection)
            self._prepare(connection)
            self._status = self.path.stat()
            stack.pop_all()
        self.connection = connection

    def _prepare(self, connection: sqlite3.Connection) -> None:
        # This mode needs no shared-memory file, which a full disk would refuse.
        connection.execute("PRAGMA locking_mode = EXCLUSIVE")
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            versions = f"format version {version}; this celltide reads up to {FORMAT_VERSION}"
            raise FileError(self.path, f"the state has the newer {versions}. Upgrade celltide.")
        _check_integrity(connection, version)
        for setting in _SETTINGS:
            connection.execute(f"PRAGMA {setting}")
        if not version:
            connection.executescript(_SCHEMA)

    def start_anew(self, damage: BaseException) -> None:
        """Sets the file aside, once it has turned out to be damaged, and goes on with an empty one."""
        self._move_aside(damage)
        self.connection.close()
        self._connect()

    def _move_aside(self, damage: BaseException) -> None:
        stem = f"{self.path}.{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}"
        candidates = (Path(f"{stem}-{number}.damaged") for number in itertools.count(1))
        aside = next(candidate for candidate in candidates if not candidate.exists())
        self.path.rename(aside)
        for ending in ("-wal", "-journal"):
            with contextlib.suppress(FileNotFoundError):
                Path(f"{self.path}{ending}").rename(f"{aside}{ending}")
        log.error(
            "%s is damaged (%s). It is set aside as %s, and the watched folder is read again. "
            "The history lacks what that folder no longer holds.",
            self.path,
            damage,
            aside.name,
        )

    def count_set_aside(self) -> int:
        """Returns how many damaged files lie beside this one."""
        return len(list(self.path.parent.glob("*.damaged")))

    def is_lost(self) -> bool:
        """Whether the file was deleted. SQLite goes on writing to it, and a restart would find nothing."""
        try:
            return not os.path.samestat(self.path.stat(), self._status)
        except OSError:
            return True

    def restore(self) -> None:
        """Writes a lost file anew, from the connection that is still open."""
        if not self.is_lost():
            return
        if self.path.exists():
            raise FileError(self.path, "the state was replaced while the service ran. Restart the service.")
        with contextlib.closing(sqlite3.connect("")) as copy:
            self.connection.backup(copy)
            self.close()
            # A temporary database serves for as long as the folder cannot be made.
            self.connection = sqlite3.connect("", isolation_level=None)
            copy.backup(self.connection)
            self._release = self.connection.close
            self._open(copy)
        log.warning("warning: %s was deleted, and has been written anew.", self.path)


def _check_integrity(connection: sqlite3.Connection, version: int) -> None:
    """Raises the error that SQLite raises for a corrupt file, if this one is."""
    try:
        (verdict,) = connection.execute("PRAGMA integrity_check(1)").fetchone()
        tables = {name for (name,) in connection.execute("SELECT name FROM sqlite_master WHERE type = 'table'")}
    except UnicodeDecodeError:  # SQLite's message quotes the damaged schema
        raise sqlite3.DatabaseError("its schema is not text") from None
    if verdict != "ok":
        raise sqlite3.DatabaseError(verdict.splitlines()[-1])
    is_empty = not version and not tables
    if not is_empty and not (version > 0 and tables >= _TABLES):
        raise sqlite3.DatabaseError("its tables are not those of a state")
