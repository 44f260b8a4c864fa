"""Finds the encoding of a text file."""

import codecs
import io
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from celltide.data.readers.file_bytes import marked_encoding, open_bytes
from celltide.errors import CelltideError, FileError, log, quoted

T = TypeVar("T")


def _refuse_unknown(encoding: str) -> None:
    try:
        "".encode(encoding)  # this refuses a codec that is not for text, such as base64
        codecs.lookup(encoding)
    except LookupError:
        raise CelltideError(f"the encoding {quoted(encoding)} is unknown.") from None


def with_encoding(path: Path, encoding: str | None, read: Callable[[str], T]) -> T:
    """Calls `read` with the file's encoding. Text that is not UTF-8 is taken as Windows-1252, with a warning."""
    with open_bytes(path) as stream:
        encoding = marked_encoding(stream.read(256)) or encoding
    if encoding:
        _refuse_unknown(encoding)
    attempts = [encoding] if encoding else ["utf-8", "cp1252"]
    for attempt in attempts:
        try:
            result = read(attempt)
        except UnicodeError:
            continue
        if attempt == "cp1252" and not encoding:
            log.warning("%s is not UTF-8, and was read as Windows-1252. If names look wrong, pass --encoding.", path)
        return result
    raise FileError(path, f"the text is not valid {encoding or 'UTF-8'}. Name its encoding with --encoding.")


def checked(path: Path, encoding: str) -> str:
    """Decodes the whole file, which raises UnicodeError if `encoding` is wrong, and returns `encoding`."""
    with open_bytes(path, lines=True) as raw:
        stream = io.TextIOWrapper(raw, encoding, newline="")
        while stream.read(1 << 20):
            pass
    return encoding
