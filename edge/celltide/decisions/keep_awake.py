"""Reads --keep-awake: the names and patterns of the cells that never sleep."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from celltide.data.readers.file_bytes import marked_encoding
from celltide.data.readers.options import matches
from celltide.data.writing import unescape
from celltide.errors import CelltideError, listed

_LONGEST_FILE_NAME = 255  # a longer text is an error to ask the file system about


def _as_texts(given: object) -> list[str]:
    if given is None:
        return []
    if isinstance(given, Iterable) and not isinstance(given, str):
        return [str(item) for item in given]
    return [str(given)]


def _patterns_in_file(path: Path) -> list[str]:
    """One pattern a line, under an optional header `cell`."""
    data = path.read_bytes()
    text = data.decode(marked_encoding(data) or "utf-8", errors="replace")
    lines = [line.strip() for line in text.splitlines()]
    return [unescape(line.strip('"')) for line in lines if line not in ("", "cell")]


def _patterns_in(text: str, cells: Sequence[str]) -> list[str]:
    """A text is a file's name, a cell's name, or patterns between commas."""
    if len(text) <= _LONGEST_FILE_NAME and Path(text).is_file():
        return _patterns_in_file(Path(text))
    if "=" in text or text in cells:  # a distinguished name has commas of its own
        return [text]
    return [part.strip() for part in text.split(",")]


def unmatched(patterns: Iterable[str], cells: Iterable[str]) -> list[str]:
    """The patterns that fit none of the cells."""
    names = set(cells)
    not_names = [pattern for pattern in patterns if pattern not in names]
    return [pattern for pattern in not_names if not any(matches(cell, (pattern,)) for cell in names)]


def kept_awake(given: object, cells: Sequence[str] | None) -> tuple[str, ...]:
    """The patterns of --keep-awake. One that fits none of `cells` is an error: a typo would let a cell sleep."""
    patterns: list[str] = []
    for text in _as_texts(given):
        patterns += _patterns_in(text, cells or ())
    if cells is not None:
        unknown = unmatched(patterns, cells)
        if unknown:
            raise CelltideError(f"--keep-awake: no cell matches {listed(unknown)}.")
    return tuple(patterns)
