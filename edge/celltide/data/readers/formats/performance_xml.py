"""A streaming parser of performance files: 3GPP TS 32.401, TS 32.435 and TS 28.532, and Nokia OMeS."""

from collections.abc import Callable
from pathlib import Path

from celltide.data.readers.file_contents import MAX_NAME
from celltide.data.readers.formats.iso_durations import iso_duration
from celltide.data.readers.formats.measurements import Measurement, full_name
from celltide.data.readers.formats.xml_stream import MAX_DEPTH, XmlStream
from celltide.errors import quoted

_Attributes = dict[str, str]

# OMeS names its counters' elements freely, so they are known by their depth.
_OMES_RESULT_DEPTH = 3  # PMMOResult
_OMES_TARGET_DEPTH = 4  # MO, which names the object, or a target, which holds its counters
_OMES_VALUE_DEPTH = 5  # a part of the object's name, or a counter


class Parser(XmlStream):
    """Calls `emit` for each measurement, with the results of the counters that `wants` accepts.

    After `parse`, `format` names the file's format, and `counters` has all that it declares.
    """

    def __init__(self, path: Path, wants: Callable[[str], bool], emit: Callable[[Measurement], None]) -> None:
        super().__init__(path)
        self.format = ""
        self.counters: set[str] = set()
        self._wants = wants
        self._emit = emit
        self._expat.StartElementHandler = self._start_root
        self._expat.EndElementHandler = self._end

        # What the enclosing elements have said.
        self._prefix = ""
        self._sender = ""
        self._node = ""
        self._stamp = ""
        self._step = 0
        self._declared: dict[str, str | None] = {}  # each position's counter; None where it is not wanted

        self._measurement: Measurement | None = None  # the one that is being read
        self._measurement_depth = 0
        self._result_count = 0  # TS 32.401: the results of this measurement so far
        self._results_go_by_order = False  # TS 32.401: they state no position
        self._object_parts: list[str] = []  # OMeS: the parts of the measured object's name
        self._is_in_object_name = False  # OMeS

    def _start_root(self, tag: str, attributes: _Attributes) -> None:
        dialects = {
            "mdc": ("3GPP TS 32.401", self._start_mdc),
            "meascollecfile": ("3GPP TS 32.435", self._start_3gpp),
            "measdatafile": ("3GPP TS 28.532", self._start_3gpp),
            "omes": ("Nokia OMeS", self._start_omes),
        }
        root = tag.rpartition(":")[2].lower()
        if root not in dialects:
            known = "3GPP TS 32.401, TS 32.435, TS 28.532 or Nokia OMeS"
            self._fail(f"this XML begins with {quoted(tag)}; it is not {known}.")
        self.format, self._expat.StartElementHandler = dialects[root]
        self._depth = 1

    def _end(self, tag: str) -> None:
        self._depth -= 1
        if self._receiver:
            self._deliver_text(self._receiver)
        elif self._depth < self._measurement_depth and self._measurement:
            if self._results_go_by_order:
                self._check_result_count(self._result_count)
            self._emit(self._measurement)
            self._measurement = None
            self._measurement_depth = 0

    # What all the dialects share.

    def _duration(self, text: str) -> int:
        try:
            return iso_duration(text)
        except ValueError as error:
            self._fail(str(error))

    def _begin_block(self) -> None:
        """A block of measurements has its own counters, stamp and step."""
        self._declared = {}
        self._stamp = ""
        self._step = 0

    def _declare(self, position: str, counter: str) -> None:
        if position in self._declared or not counter:
            self._fail(f"the measType p={position} is declared twice or has no name.")
        self.counters.add(counter)
        self._declared[position] = counter if self._wants(counter) else None

    def _begin_measurement(self, cell: str, stamp_is_end: bool) -> None:
        if not self._stamp or not self._step:
            self._fail("a measurement comes with no time or no duration.")
        if not cell or len(cell) > MAX_NAME:
            self._fail(f"a measured object's name is empty or over {MAX_NAME} characters.")
        self._measurement = Measurement(cell, self._stamp, stamp_is_end, self._step, self._expat.CurrentLineNumber)
        self._measurement_depth = self._depth

    def _results(self) -> list[tuple[str, str]]:
        if not self._measurement:
            self._fail("a result lies outside any measured object.")
        return self._measurement.results

    def _capture_result(self, counter: str) -> None:
        results = self._results()
        self._capture(lambda text: results.append((counter, text)))

    def _check_result_count(self, count: int) -> None:
        if count != len(self._declared):
            self._fail(f"{count} results are listed for {len(self._declared)} counters, so they cannot be matched.")

    def _mark_suspect(self, text: str) -> None:
        if self._measurement:
            self._measurement.suspect = text.lower() in ("true", "1")

    # TS 32.435 and TS 28.532: measInfo (a block's step and counters) > measValue (an object and its results).

    def _start_3gpp(self, tag: str, attributes: _Attributes) -> None:
        self._depth += 1
        if self._depth > MAX_DEPTH or self._receiver:
            self._refuse_nesting()
        if tag != "r":  # nearly every element is a plain result, which needs none of this
            tag = tag.rpartition(":")[2]
            tag = tag[:1].lower() + tag[1:]
        if tag == "r":
            counter = self._declared.get(attributes.get("p", ""), "")
            if counter:
                self._capture_result(counter)
            elif counter is not None:
                self._fail(f"the result p={attributes.get('p')} has no measType.")
        elif tag == "measType":
            self._capture(lambda name: self._declare(attributes.get("p", ""), name))
        elif tag == "measValue":
            cell = full_name(self._prefix, self._node or self._sender, attributes.get("measObjLdn", ""))
            self._begin_measurement(cell, stamp_is_end=True)
        elif tag == "measTypes":
            self._capture(self._declare_list)
        elif tag == "measResults":
            self._capture(self._add_result_list)
        elif tag in ("suspect", "suspectFlag"):
            self._capture(self._mark_suspect)
        elif tag == "exceptionCode":
            self._capture(lambda code: self._mark_faulty(code, attributes.get("meas") or attributes.get("p", "")))
        else:
            self._note_3gpp_context(tag, attributes)

    def _note_3gpp_context(self, tag: str, attributes: _Attributes) -> None:
        if tag == "measInfo":
            self._begin_block()
        elif tag == "granPeriod":
            self._stamp = attributes.get("endTime", "")
            self._step = self._duration(attributes.get("duration", ""))
        elif tag in ("managedElement", "measEntity"):
            self._node = attributes.get("localDn") or attributes.get("userLabel", "")
        elif tag == "fileHeader":
            self._prefix = attributes.get("dnPrefix", "")
        elif tag == "fileSender":
            self._sender = attributes.get("localDn") or attributes.get("senderName", "")

    def _declare_list(self, text: str) -> None:
        for position, counter in enumerate(text.split(), 1):
            self._declare(str(position), counter)

    def _add_result_list(self, text: str) -> None:
        texts = text.split() or [""] * len(self._declared)
        self._check_result_count(len(texts))
        pairs = zip(self._declared.values(), texts, strict=True)
        self._results().extend((counter, result) for counter, result in pairs if counter)

    def _mark_faulty(self, code: str, name_or_position: str) -> None:
        """An exception code for no known counter makes the whole measurement suspect."""
        if not self._measurement or not code:
            return
        self._measurement.faulty.add(self._declared.get(name_or_position) or name_or_position)
        if name_or_position not in self._declared and name_or_position not in self.counters:
            self._measurement.suspect = True

    # TS 32.401: mdc > md (a node) > mi (a block's end, step and counters) > mv (an object and its results).

    def _start_mdc(self, tag: str, attributes: _Attributes) -> None:
        self._depth += 1
        if self._depth > MAX_DEPTH or self._receiver:
            self._refuse_nesting()
        tag = tag.rpartition(":")[2]
        position = attributes.get("p")
        if tag == "r":
            self._start_mdc_result(position)
        elif tag == "mt":
            self._capture(lambda name: self._declare(position or str(len(self._declared) + 1), name))
        elif tag == "moid":
            self._result_count = 0
            self._results_go_by_order = False
            self._capture(self._begin_mdc_measurement)
        elif tag == "sf":
            self._capture(self._mark_suspect)
        elif tag in ("gp", "mts", "sn", "neun", "nedn"):
            self._capture(lambda text: self._note_mdc_context(tag, text))
        elif tag == "mi":
            self._begin_block()
        elif tag == "md":
            self._node = ""

    def _start_mdc_result(self, position: str | None) -> None:
        self._result_count += 1
        counter = self._declared.get(position or str(self._result_count), "")
        if counter:
            self._capture_result(counter)
        elif counter is not None:
            self._fail("there are more results than counters.")
        self._results_go_by_order = position is None

    def _begin_mdc_measurement(self, object_name: str) -> None:
        self._begin_measurement(full_name(self._node or self._sender, object_name), stamp_is_end=True)

    def _note_mdc_context(self, tag: str, text: str) -> None:
        if tag == "gp":
            self._step = self._duration(f"PT{text}S")
        elif tag == "mts":
            self._stamp = text or self._stamp
        elif tag == "sn":
            self._sender = text or self._sender
        else:  # the node's user name, and then its distinguished name
            self._node = text or self._node

    # Nokia: OMeS > PMSetup (the start and the step) > PMMOResult > MO (its name's parts), then a target (its counters).

    def _start_omes(self, tag: str, attributes: _Attributes) -> None:
        self._depth += 1
        if self._depth > MAX_DEPTH or self._receiver:
            self._refuse_nesting()
        tag = tag.rpartition(":")[2]
        if self._depth == _OMES_VALUE_DEPTH and self._is_in_object_name:
            self._capture(lambda part: self._object_parts.append(part.removeprefix("DN:")))
        elif self._depth == _OMES_VALUE_DEPTH:
            if tag not in self._declared:
                self._declare(tag, tag)
            if self._declared[tag]:
                self._capture_result(tag)
        elif self._depth == _OMES_TARGET_DEPTH:
            self._is_in_object_name = tag == "MO"
            if not self._is_in_object_name:
                self._begin_measurement(full_name(*self._object_parts), stamp_is_end=False)
        elif self._depth == _OMES_RESULT_DEPTH:
            self._object_parts = []
        elif tag == "PMSetup":
            self._stamp = attributes.get("startTime", "")
            self._step = self._duration(f"PT{attributes.get('interval', '')}M")
