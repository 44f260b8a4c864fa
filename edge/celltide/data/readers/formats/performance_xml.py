"""A streaming parser of performance files: 3GPP TS 32.401, TS 32.435 and TS 28.532, and Nokia OMeS."""

import functools
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn
from xml.parsers import expat

from celltide.data.readers.file_contents import MAX_NAME
from celltide.data.readers.files import open_bytes
from celltide.data.readers.formats.iso_durations import iso_duration
from celltide.data.writing import spaced
from celltide.errors import FileError, quoted

MAX_DEPTH = 32
MAX_TOKEN = 4 << 20  # bytes in one tag, comment or value
_FORMATS = {
    "mdc": "3GPP TS 32.401",
    "meascollecfile": "3GPP TS 32.435",
    "measdatafile": "3GPP TS 28.532",
    "omes": "Nokia OMeS",
}
_MDC_TEXTS = {"mts": "_stamp", "sn": "_sender", "neun": "_node", "nedn": "_node"}


@dataclass
class Measurement:
    """What one object reported for one interval. Results are as written."""

    cell: str
    stamp: str
    stamp_is_end: bool
    period: int
    line: int
    results: list[tuple[str, str]] = field(default_factory=list)
    suspect: bool = False
    faulty: set[str] = field(default_factory=set)  # the counters that have an exception code


@functools.lru_cache(maxsize=1 << 15)
def full_name(*parts: str) -> str:
    """Joins a prefix, a node's name and an object's name into one DN, with no part repeated."""
    name: list[str] = []
    for part in parts:
        more = [spaced(piece) for piece in part.split(",") if piece.strip()]
        if name and more and "=" not in name[-1] and more[0].partition("=")[2] == name[-1]:
            name.pop()  # a bare node name, which the next part gives as ManagedElement=name
        overlap = next((n for n in range(min(len(name), len(more)), 0, -1) if name[-n:] == more[:n]), 0)
        name += more[overlap:]
    return ",".join(name)


class Parser:
    """Calls `emit` for each measurement, with the results of the counters that `wants` accepts."""

    def __init__(self, path: Path, wants: Callable[[str], bool], emit: Callable[[Measurement], None]) -> None:
        self.format = ""
        self.counters: set[str] = set()
        self._path, self._wants, self._emit = path, wants, emit
        self._depth = self._size = self._period = 0
        self._text: list[str] = []
        self._deliver: Callable[[str], None] | None = None
        self._prefix = self._sender = self._node = self._stamp = ""
        self._types: dict[str, str | None] = {}  # by position; None where the counter is not wanted
        self._current: Measurement | None = None
        self._current_depth = 0
        self._object: list[str] = []
        self._in_object = self._by_place = False
        self._position = 0
        self._expat = expat.ParserCreate()
        self._expat.buffer_text = True
        self._expat.StartElementHandler, self._expat.EndElementHandler = self._start_root, self._end
        self._expat.EntityDeclHandler = lambda *_: self._fail("it declares an XML entity, which is refused.")
        self._expat.SkippedEntityHandler = lambda name, _: self._fail(f"it uses the undeclared entity {name}.")

    def parse(self) -> None:
        with open_bytes(self._path) as stream:
            data = stream.read(1 << 16)
            # Some nodes write a stylesheet line or blank lines before the XML declaration.
            if late := re.match(rb"(?:\xef\xbb\xbf)?((?:\s|<\?xml-stylesheet[^>]*>)+)(<\?xml\s[^>]*>)", data):
                data = late[2] + late[1] + data[late.end() :]
            fed = 0
            try:
                while data:
                    self._expat.Parse(data, False)
                    fed += len(data)
                    if fed - self._expat.CurrentByteIndex > MAX_TOKEN:
                        self._fail(f"a tag or comment is longer than {MAX_TOKEN >> 20} MiB.")
                    data = stream.read(1 << 18)
                self._expat.Parse(b"", True)
            except expat.ExpatError as error:
                problem = f"the XML is cut short or malformed ({expat.ErrorString(error.code)})."
                raise FileError(self._path, problem, error.lineno) from None
            except FileError:
                raise
            except (LookupError, ValueError) as error:
                raise FileError(self._path, f"its encoding cannot be read ({error}). Save it as UTF-8.") from None

    def _fail(self, problem: str) -> NoReturn:
        raise FileError(self._path, problem, self._expat.CurrentLineNumber)

    def _capture(self, deliver: Callable[[str], None]) -> None:
        self._deliver, self._size = deliver, 0
        self._text.clear()
        self._expat.CharacterDataHandler = self._characters

    def _characters(self, text: str) -> None:
        self._text.append(text)
        self._size += len(text)
        if self._size > MAX_TOKEN:
            self._fail(f"a value is longer than {MAX_TOKEN >> 20} MiB.")

    def _end(self, tag: str) -> None:
        self._depth -= 1
        if self._deliver:
            deliver, self._deliver = self._deliver, None
            self._expat.CharacterDataHandler = None
            deliver("".join(self._text).strip())
        elif self._depth < self._current_depth and self._current:
            if self._by_place and self._position != len(self._types):
                self._fail(
                    f"{self._position} results are listed for {len(self._types)} counters, so they cannot be matched."
                )
            self._emit(self._current)
            self._current, self._current_depth = None, 0

    def _start_root(self, tag: str, attributes: dict[str, str]) -> None:
        self.format = _FORMATS.get(tag.rpartition(":")[2].lower(), "")
        if not self.format:
            self._fail(
                f"this XML begins with {quoted(tag)}; it is not 3GPP TS 32.401, TS 32.435, TS 28.532 or Nokia OMeS."
            )
        self._depth = 1
        self._expat.StartElementHandler = (
            self._start_omes
            if "OMeS" in self.format
            else self._start_mdc
            if "32.401" in self.format
            else self._start_3gpp
        )

    def _check_nesting(self) -> None:
        if self._depth > MAX_DEPTH or self._deliver:
            self._fail(f"elements are nested inside a value, or over {MAX_DEPTH} deep.")

    def _begin(self, cell: str, stamp_is_end: bool) -> None:
        if not self._stamp or not self._period:
            self._fail("a measurement comes with no time or no duration.")
        if not cell or len(cell) > MAX_NAME:
            self._fail(f"a measured object's name is empty or over {MAX_NAME} characters.")
        self._current = Measurement(cell, self._stamp, stamp_is_end, self._period, self._expat.CurrentLineNumber)
        self._current_depth = self._depth

    def _start_3gpp(self, tag: str, attributes: dict[str, str]) -> None:
        self._depth += 1
        if self._depth > MAX_DEPTH or self._deliver:
            self._check_nesting()
        if tag != "r":
            tag = tag.rpartition(":")[2]
            tag = tag[:1].lower() + tag[1:]
        if tag == "r":
            name = self._types.get(attributes.get("p", ""), "")
            if name is not None:
                self._result(name or self._fail(f"the result p={attributes.get('p')} has no measType."))
        elif tag == "measType":
            self._capture(lambda name: self._declare(attributes.get("p", ""), name))
        elif tag == "measValue":
            self._begin(full_name(self._prefix, self._node or self._sender, attributes.get("measObjLdn", "")), True)
        elif tag == "measTypes":
            self._capture(self._declare_list)
        elif tag == "measResults":
            self._capture(self._result_list)
        elif tag in ("suspect", "suspectFlag"):
            self._capture(self._mark_suspect)
        elif tag == "exceptionCode":
            self._capture(lambda code: self._mark_faulty(code, attributes.get("meas") or attributes.get("p", "")))
        elif tag == "measInfo":
            self._types, self._stamp, self._period = {}, "", 0
        elif tag == "granPeriod":
            self._stamp, self._period = attributes.get("endTime", ""), self._duration(attributes.get("duration", ""))
        elif tag in ("managedElement", "measEntity"):
            self._node = attributes.get("localDn") or attributes.get("userLabel", "")
        elif tag == "fileHeader":
            self._prefix = attributes.get("dnPrefix", "")
        elif tag == "fileSender":
            self._sender = attributes.get("localDn") or attributes.get("senderName", "")

    def _duration(self, text: str) -> int:
        try:
            return iso_duration(text)
        except ValueError as error:
            self._fail(str(error))

    def _declare(self, position: str, name: str) -> None:
        if position in self._types or not name:
            self._fail(f"the measType p={position} is declared twice or has no name.")
        self.counters.add(name)
        self._types[position] = name if self._wants(name) else None

    def _declare_list(self, text: str) -> None:
        for position, name in enumerate(text.split(), 1):
            self._declare(str(position), name)

    def _results(self) -> list[tuple[str, str]]:
        return self._current.results if self._current else self._fail("a result lies outside any measured object.")

    def _result(self, name: str) -> None:
        results = self._results()
        self._capture(lambda text: results.append((name, text)))

    def _result_list(self, text: str) -> None:
        values = text.split() or [""] * len(self._types)
        if len(values) != len(self._types):
            self._fail(f"{len(values)} results are listed for {len(self._types)} counters, so they cannot be matched.")
        self._results().extend((name, value) for name, value in zip(self._types.values(), values, strict=True) if name)

    def _mark_suspect(self, text: str) -> None:
        if self._current:
            self._current.suspect = text.lower() in ("true", "1")

    def _mark_faulty(self, code: str, counter: str) -> None:
        """`counter` is a name or a position. A code for no known counter marks them all."""
        if self._current and code:
            self._current.faulty.add(self._types.get(counter) or counter)
            self._current.suspect |= counter not in self._types and counter not in self.counters

    def _start_mdc(self, tag: str, attributes: dict[str, str]) -> None:
        """mdc > md > mi (its end, its period and its counters) > mv (an object, and its results in their order)."""
        self._depth += 1
        self._check_nesting()
        tag, position = tag.rpartition(":")[2], attributes.get("p")
        if tag == "r":
            self._position += 1
            if (name := self._types.get(position or str(self._position), "")) is not None:
                self._result(name or self._fail("there are more results than counters."))
            self._by_place = position is None
        elif tag == "mt":
            self._capture(lambda name: self._declare(position or str(len(self._types) + 1), name))
        elif tag == "moid":
            self._position, self._by_place = 0, False
            self._capture(lambda name: self._begin(full_name(self._node or self._sender, name), True))
        elif tag == "sf":
            self._capture(self._mark_suspect)
        elif tag == "gp":
            self._capture(lambda seconds: setattr(self, "_period", self._duration(f"PT{seconds}S")))
        elif tag in _MDC_TEXTS:
            self._capture(lambda text: setattr(self, _MDC_TEXTS[tag], text or getattr(self, _MDC_TEXTS[tag])))
        elif tag == "mi":
            self._types, self._stamp, self._period = {}, "", 0
        elif tag == "md":
            self._node = ""

    def _start_omes(self, tag: str, attributes: dict[str, str]) -> None:
        """OMeS > PMSetup > PMMOResult > MO (its name's parts), then a target (its counters)."""
        self._depth += 1
        if self._depth > MAX_DEPTH or self._deliver:
            self._check_nesting()
        tag = tag.rpartition(":")[2]
        if self._depth == 5 and self._in_object:
            self._capture(lambda part: self._object.append(part.removeprefix("DN:")))
        elif self._depth == 5:
            if tag not in self._types:
                self._declare(tag, tag)
            if self._types[tag]:
                self._result(tag)
        elif self._depth == 4:
            self._in_object = tag == "MO"
            if not self._in_object:
                self._begin(full_name(*self._object), False)
        elif self._depth == 3:
            self._object = []
        elif tag == "PMSetup":
            self._stamp = attributes.get("startTime", "")
            self._period = self._duration(f"PT{attributes.get('interval', '')}M")
