"""Keeps posted readings on disk from when they are acknowledged until the worker has put them into the state.

Only the worker's thread may use the state, and it can be busy for many seconds. A post must not wait for that.
"""

import os
import re
import threading
from pathlib import Path
from typing import NamedTuple

from celltide.data.writing import whole_file

MAX_WAITING_POSTS = 10_000
MAX_WAITING_BYTES = 256 << 20
_FILE_NAME = re.compile(r"(?P<received>[0-9]{20})\.(?P<precision>[a-z]+)\.lp")


class InboxFull(Exception):
    """Posts come faster than the worker takes them."""


class Post(NamedTuple):
    path: Path  # holds the body, inflated
    received: int  # nanoseconds since 1970; it stands for a file's time of modification
    precision: str  # of its stamps
    size: int


class Inbox:
    """A folder with a file for each waiting post. Any thread may use it."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._lock = threading.Lock()
        self._posts: dict[Path, Post] = {}  # from the oldest to the newest
        for path in sorted(folder.glob("*.lp")):
            name = _FILE_NAME.fullmatch(path.name)
            if name:
                self._posts[path] = Post(path, int(name["received"]), name["precision"], path.stat().st_size)
        self._last_received = max((post.received for post in self._posts.values()), default=0)
        for draft in folder.glob(".*.tmp"):  # of a post that was cut off, and so never acknowledged
            draft.unlink()

    def __len__(self) -> int:
        return len(self._posts)

    def waiting(self) -> list[Post]:
        with self._lock:
            return list(self._posts.values())

    def put(self, body: bytes, precision: str, received: int) -> None:
        """Returns once the post would outlast a power cut."""
        with self._lock:
            waiting_bytes = sum(post.size for post in self._posts.values())
            if len(self._posts) >= MAX_WAITING_POSTS or waiting_bytes + len(body) > MAX_WAITING_BYTES:
                raise InboxFull
            self._last_received = max(received, self._last_received + 1)  # a later post wins, whatever the clock does
            path = self._folder / f"{self._last_received:020}.{precision}.lp"
            if not self._folder.is_dir():
                self._folder.mkdir(parents=True)
                _sync_folder(self._folder.parent)
            with whole_file(path) as file:
                file.write(body)
            _sync_folder(self._folder)
            self._posts[path] = Post(path, self._last_received, precision, len(body))

    def remove(self, post: Post, was_refused: bool) -> None:
        """Takes a post out. One that was refused after all stays on disk, under the ending .refused."""
        with self._lock:
            if was_refused and post.path.exists():
                post.path.rename(post.path.with_suffix(".refused"))
            post.path.unlink(missing_ok=True)
            del self._posts[post.path]


def _sync_folder(folder: Path) -> None:
    """A new name is on disk only once its folder is."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
