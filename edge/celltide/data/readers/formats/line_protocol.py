"""Reads InfluxDB's line protocol, from a file or from the body of a post.

A line is `measurement[,tag=value...] field=value[,field=value...] [timestamp]`.
"""

import io
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from celltide.data.readers.file_bytes import HEAD_BYTES, open_bytes
from celltide.data.readers.file_contents import Contents
from celltide.data.readers.formats.points import FIRST_SECOND, LAST_SECOND, PointCollector, epoch_seconds
from celltide.data.readers.formats.text_encoding import with_encoding
from celltide.data.readers.options import ReadOptions
from celltide.errors import CelltideError, FileError, quoted

POST = Path("post")  # stands for a post's body in messages
# The nanoseconds in each unit that /api/v2/write takes as its `precision`, and in the further ones of /write.
PRECISIONS = {
    "ns": 1,
    "us": 10**3,
    "ms": 10**6,
    "s": 10**9,
    "n": 1,
    "u": 10**3,
    "m": 60 * 10**9,
    "h": 3600 * 10**9,
}

# A backslash keeps the character after it from ending a name or a string.
_MEASUREMENT = r"(?:[^, \\]|\\.)+"
_NAME = r"(?:[^,= \\]|\\.)+"
_TAG_VALUE = _MEASUREMENT
_VALUE = r'"(?:[^"\\]|\\.)*"|[^, "]+'
_SERIES = re.compile(rf"(?P<measurement>{_MEASUREMENT})(?P<tags>(?:,{_NAME}={_TAG_VALUE})*)")
_TAG = re.compile(rf",({_NAME})=({_TAG_VALUE})")
_FIELD = re.compile(rf"({_NAME})=({_VALUE})")
_FIELD_SET = rf"{_NAME}=(?:{_VALUE})(?:,{_NAME}=(?:{_VALUE}))*"
_POINT = re.compile(rf"(?P<series>(?:[^ \\]|\\.)+) +(?P<fields>{_FIELD_SET})(?: +(?P<stamp>-?[0-9]{{1,19}}))?")
_START_OF_LONG_POINT = re.compile(rf"{_SERIES.pattern} +(?:{_NAME}=(?:{_VALUE}),){{2}}")
_NUMBER = re.compile(r"-?[0-9]+i|[0-9]+u|-?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_BOOLEANS = {
    **dict.fromkeys(["t", "T", "true", "True", "TRUE"], 1.0),
    **dict.fromkeys(["f", "F", "false", "False", "FALSE"], 0.0),
}
_NOT_A_POINT = ("#", "CREATE DATABASE ", "CREATE RETENTION POLICY ")  # comments, and the head of a database's export
_MIN_STAMP_DIGITS = 9


def _is_point(line: str) -> bool:
    return bool(line) and not line.startswith(_NOT_A_POINT)


def is_line_protocol(path: Path, head: str) -> bool:
    """Whether a text file that begins with `head` holds points. A table's title may look like one with no stamp."""
    lines = list(filter(_is_point, map(str.strip, head.splitlines())))
    if not lines:
        return ".lp" in path.suffixes
    first = _POINT.fullmatch(lines[0])
    if first and len(first["stamp"] or "") >= _MIN_STAMP_DIGITS:
        return True
    is_cut = len(lines) == 1 and len(head) > HEAD_BYTES // 8
    if is_cut and _START_OF_LONG_POINT.match(lines[0]):
        return True
    return all(map(_POINT.fullmatch, lines[:-1] or lines)) or (".lp" in path.suffixes and "=" in lines[0])


def _unescaped(name: str) -> str:
    return re.sub(r"\\([,= ])", r"\1", name) if "\\" in name else name


class _PointParser:
    """Hands each line's fields to a collector."""

    def __init__(self, path: Path, collector: PointCollector, precision: str | None, now: float | None) -> None:
        self._path = path
        self._collector = collector
        self._precision = precision
        self._now = now
        self._series_codes: dict[str, int] = {}  # by the text before the fields, which most lines repeat

    def _series(self, text: str, line: int) -> int:
        if text not in self._series_codes:
            series = _SERIES.fullmatch(text)
            if not series:
                raise FileError(self._path, f"{quoted(text)} is not a measurement with tags like ,cell=A17.", line)
            tags = {_unescaped(tag): _unescaped(value) for tag, value in _TAG.findall(series["tags"])}
            self._series_codes[text] = self._collector.code_of(_unescaped(series["measurement"]), tags, line)
        return self._series_codes[text]

    def _instant(self, stamp: str | None, line: int) -> float:
        if stamp is None:
            if self._now is None:
                raise FileError(self._path, "this point has no timestamp. Is the line cut short?", line)
            return self._now
        if self._precision is None:
            seconds = epoch_seconds(int(stamp))
            if seconds is None:
                raise FileError(self._path, f"{stamp} is not a time from 1990 to 2100. Is the line cut short?", line)
            return seconds
        seconds = int(stamp) * PRECISIONS[self._precision] / 10**9
        if not FIRST_SECOND <= seconds < LAST_SECOND:
            problem = f"{stamp} is not a time from 1990 to 2100 at the precision {self._precision}."
            raise FileError(self._path, f"{problem} State the stamps' own, as in precision=s.", line)
        return seconds

    def _fields(self, text: str, line: int) -> Iterator[tuple[str, float | str]]:
        for name, value in _FIELD.findall(text):
            if _NUMBER.fullmatch(value):
                yield _unescaped(name), float(value.rstrip("iu"))
            elif value.startswith('"'):
                yield _unescaped(name), re.sub(r'\\(["\\])', r"\1", value[1:-1])
            elif value in _BOOLEANS:
                yield _unescaped(name), _BOOLEANS[value]
            else:
                problem = f"{quoted(value)} in {quoted(name)} is not a number, a boolean or a string in quotes."
                raise FileError(self._path, problem, line)

    def parse(self, lines: Iterable[str]) -> Contents:
        for line, text in enumerate(map(str.strip, lines), 1):
            if not _is_point(text):
                continue
            point = _POINT.fullmatch(text)
            if not point:
                problem = f"{quoted(text)} is not a point like: ran,cell=A17 volume=10 1772409600000000000"
                raise FileError(self._path, problem, line)
            series = self._series(point["series"], line)
            instant = self._instant(point["stamp"], line)
            for name, value in self._fields(point["fields"], line):
                self._collector.add(series, instant, name, value, line)
        return self._collector.contents("InfluxDB line protocol")


def read_line_protocol(path: Path, options: ReadOptions) -> Contents:
    """Reads a file of points. It states no precision, so the size of each stamp tells its unit."""

    def read_decoded(encoding: str) -> Contents:
        parser = _PointParser(path, PointCollector(path, options), precision=None, now=None)
        with open_bytes(path, lines=True) as raw:
            return parser.parse(io.TextIOWrapper(raw, encoding))

    return with_encoding(path, options.encoding, read_decoded)


def read_posted(body: bytes, options: ReadOptions, precision: str = "ns", now: float | None = None) -> Contents:
    """Reads the points of a post, whose size the caller has limited and whose gzip it has undone.

    `precision` is one of PRECISIONS. A point with no stamp is taken at `now`, in UTC seconds, or else refused.
    A fault raises CelltideError, and then none of the points counts.
    """
    if precision not in PRECISIONS:
        raise CelltideError(f"the precision must be one of {', '.join(PRECISIONS)}, not {quoted(precision)}.")
    try:
        text = body.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        raise FileError(POST, "the text is not valid UTF-8.", body.count(b"\n", 0, error.start) + 1) from None
    parser = _PointParser(POST, PointCollector(POST, options, is_whole=False), precision, now)
    return parser.parse(text.split("\n"))
