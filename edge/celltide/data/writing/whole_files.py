"""Files that appear only once they are complete."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from celltide.errors import FileError


def check_place(path: Path) -> None:
    """Refuses a path at which no file can be made."""
    if path.is_dir():
        raise FileError(path, "this is a folder. Name a file to write.")
    must_be_writable = path if path.exists() else path.parent
    if not path.parent.is_dir() or not os.access(must_be_writable, os.W_OK):
        raise FileError(path, "cannot be written: its folder is missing or read-only.")


@contextlib.contextmanager
def whole_file(path: Path) -> Iterator[IO[bytes]]:
    """Opens a file that appears at `path` only once it is complete and on disk."""
    check_place(path)
    if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
        with path.open("wb") as stream:
            yield stream
        return
    path = path.resolve()
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with draft.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
