"""Opens a data file's bytes, within the limits on unpacking and on the length of a line."""

import atexit
import contextlib
import functools
import importlib
import io
import re
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from celltide.errors import FileError

MAX_RATIO = 400  # of unpacked to packed bytes; counter files reach about 100, and a bomb 1,000
RATIO_GRACE = 8 << 20  # bytes that any file may unpack to
MAX_LINE = 16 << 20
HEAD_BYTES = 4096  # enough to tell a file's format
STANDARD_INPUT = Path("-")
_BUFFER_BYTES = 1 << 16
# The module that undoes each compression, and how its files begin.
_COMPRESSIONS = {
    "gzip": re.compile(b"\x1f\x8b"),
    "bz2": re.compile(b"BZh[1-9]1AY&SY"),
    "lzma": re.compile(b"\xfd7zXZ\0"),
}
MAGIC_BYTES = 10  # enough to tell those apart

_stand_ins: dict[Path, Path] = {}  # the temporary copies of archives' members


@functools.cache
def _copy_of(stream: Any) -> IO[bytes]:
    import shutil
    import tempfile  # slow to import, and only standard input needs it

    copy = tempfile.NamedTemporaryFile()  # noqa: SIM115 (it lasts as long as the process)
    atexit.register(copy.close)  # removes the file; Python does not promise to finalise it
    shutil.copyfileobj(stream.buffer, copy)
    copy.flush()
    return copy


def on_disk(path: Path) -> Path:
    """Where the bytes of `path` lie. Readers go over a file more than once, so standard input is copied first."""
    if path == STANDARD_INPUT:
        return Path(_copy_of(sys.stdin).name)
    return _stand_ins.get(path, path)


@contextlib.contextmanager
def standing_in(path: Path, copy: Path) -> Iterator[None]:
    """Within this context, `path` is read from `copy`, and keeps its own name in messages."""
    _stand_ins[path] = copy
    try:
        yield
    finally:
        _stand_ins.pop(path, None)


def compression_of(start: bytes) -> str | None:
    """The module that unpacks a file which begins with `start`, or None if it is not compressed."""
    return next((module for module, magic in _COMPRESSIONS.items() if magic.match(start)), None)


def max_unpacked(packed_size: int) -> int:
    """The most bytes that `packed_size` bytes may unpack to."""
    return max(RATIO_GRACE, MAX_RATIO * packed_size)


class _LimitedBytes(io.RawIOBase):
    """A file's bytes, unpacked if they are compressed. It refuses a bomb and, in text, an endless line."""

    def __init__(self, path: Path, file: io.BufferedReader, is_text: bool) -> None:
        self._path = path
        self._file = file
        self._is_text = is_text
        self._source = file
        self._damage: tuple[type[Exception], ...] = ()  # what the source raises for bad data
        self._compression = compression_of(file.peek(MAGIC_BYTES))
        if self._compression:
            self._unpack_with(self._compression)
        self._bytes_given = 0
        self._open_line_bytes = 0

    def _unpack_with(self, module_name: str) -> None:
        try:
            module = importlib.import_module(module_name)
        except ImportError:  # a small box's Python may be built without bz2 and lzma
            raise FileError(self._path, f"this Python lacks the module {module_name}. Unpack the file.") from None
        self._source = module.open(self._file)
        self._damage = (EOFError, zlib.error, getattr(module, "LZMAError", OSError))

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            data = self._source.read(len(buffer))
        except self._damage as error:
            if getattr(error, "errno", None):  # the disk is at fault, not the data
                raise
            raise FileError(self._path, f"the {self._compression} data is cut short or damaged ({error}).") from None
        self._bytes_given += len(data)
        if self._bytes_given > max_unpacked(self._file.tell()):
            raise FileError(self._path, f"it unpacks to over {MAX_RATIO} times its size. If that is right, unpack it.")
        if self._is_text:
            self._check_line_length(data)
        buffer[: len(data)] = data
        return len(data)

    def _check_line_length(self, data: bytes) -> None:
        last_line_end = max(data.rfind(b"\n"), data.rfind(b"\r"))
        if last_line_end < 0:
            self._open_line_bytes += len(data)
        else:
            self._open_line_bytes = len(data) - last_line_end
        if self._open_line_bytes > MAX_LINE:
            raise FileError(self._path, f"a line is longer than {MAX_LINE >> 20} MiB. Is this a table?")


@contextlib.contextmanager
def open_bytes(path: Path, lines: bool = False) -> Iterator[io.BufferedReader]:
    """Opens a file, and unpacks it if it is compressed. With `lines`, a line that is too long is refused."""
    if path.exists() and not path.is_file():
        raise FileError(path, "this is not a regular file. Give a pipe as standard input, with -.")
    try:
        with on_disk(path).open("rb") as file:
            yield io.BufferedReader(_LimitedBytes(path, file, lines), _BUFFER_BYTES)
    except OSError as error:
        raise FileError(path, f"cannot be read: {error.strerror or error}.") from None


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or else the zero bytes of UTF-16."""
    if head.startswith((b"\xff\xfe\0\0", b"\0\0\xfe\xff")):
        return "utf-32"
    if head.startswith((b"\xff\xfe", b"\xfe\xff")):
        return "utf-16"
    if head.startswith(b"\xef\xbb\xbf"):
        return "utf-8-sig"
    # In UTF-16, each ASCII character has a zero byte, and always on the same side.
    start = head[:200]
    even_zeros = start[0::2].count(0)
    odd_zeros = start[1::2].count(0)
    fewer, more = sorted([even_zeros, odd_zeros])
    if more > len(start) / 4 and fewer <= more / 10:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    return None


def read_head(path: Path) -> bytes:
    """The first bytes of a file, unpacked."""
    with open_bytes(path) as stream:
        return stream.read(HEAD_BYTES)


def head_as_text(head: bytes) -> str:
    """A file's first bytes as text, without leading white space. Only the ASCII in it is sure to be right."""
    return head.decode(marked_encoding(head) or "latin-1", errors="ignore").lstrip()
