"""Reads VES events of the domain perf3gpp, as O-RAN SC's ranpm and ONAP's PM mapper write them.

A file holds one event, an `eventList`, an array of events, or one event after another. Each may stand in a string,
or in the envelope of a Kafka client.
"""

import functools
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from celltide.data.readers.file_contents import MAX_NAME, Contents
from celltide.data.readers.formats.iso_durations import MAX_SECONDS, iso_duration
from celltide.data.readers.formats.json_documents import documents
from celltide.data.readers.formats.measurements import Measurement, MeasurementCollector, full_name, is_needed
from celltide.data.readers.formats.points import epoch_seconds
from celltide.data.readers.formats.text_encoding import with_encoding
from celltide.data.readers.options import ReadOptions
from celltide.data.times import DAY, format_time
from celltide.errors import FileError, listed, quoted

_Object = dict[str, Any]
_DOMAIN = "perf3gpp"
_MESSAGE_MEMBERS = ("payload", "value")  # in which kcat and Kafka's REST proxy give a message


class _Interval(NamedTuple):
    end: int  # UTC seconds
    step: int


class _BadEvent(Exception):
    """It says what is wrong with an event. The caller adds the file and the line."""


def _instant(header: _Object, member: str) -> int:
    """Despite their names, these members often hold milliseconds, so the size of the number tells its unit."""
    seconds = epoch_seconds(float(header[member]))
    if seconds is None:
        raise _BadEvent(f"its {member}, {header[member]}, is not a time since 1970 in micro- or milliseconds.")
    return round(seconds)


def _interval(header: _Object, collection: _Object) -> _Interval:
    end = _instant(header, "lastEpochMicrosec")
    if str(collection["granularityPeriod"]).startswith("P"):  # copied from the counter file, as in PT900S
        try:
            return _Interval(end, iso_duration(collection["granularityPeriod"]))
        except ValueError as error:
            raise _BadEvent(f"its granularityPeriod {error}") from None
    step = float(collection["granularityPeriod"])
    if step > DAY:  # some mappers write the interval's end there, or count milliseconds
        step = end - _instant(header, "startEpochMicrosec")
    if not 0 < step <= MAX_SECONDS or step % 1:
        raise _BadEvent(f"its granularityPeriod, {collection['granularityPeriod']}, is not a step in whole seconds.")
    return _Interval(end, int(step))


def _counters_of(block: _Object) -> list[str]:
    types = block["measTypes"]
    counters = types["sMeasTypesList"] if "sMeasTypesList" in types else types["iMeasTypesList"]
    if not isinstance(counters, list):
        raise _BadEvent("its measTypes are not a list.")
    return [counter.strip() for counter in counters]


def _result_text(result: _Object) -> str:
    """A result has its position `p` and one value, whose member's name tells its type, as `sValue` does."""
    for member, value in result.items():
        if member != "p" and value is not None:
            return str(value).strip()
    return ""


def _wanted_results(values: _Object, counters: list[str], wants: Callable[[str], bool]) -> list[tuple[str, str]]:
    results = []
    for result in values.get("measResults") or ():
        position = float(result["p"])
        if not 1 <= position <= len(counters) or not position.is_integer():
            raise _BadEvent(f"the result p={result['p']} has no measType.")
        counter = counters[int(position) - 1]
        if wants(counter):
            results.append((counter, _result_text(result)))
    return results


def _events_in(document: Any) -> list[_Object]:
    if isinstance(document, str):  # as ONAP's message router gives each message
        return _events_in(json.loads(document))
    for member in _MESSAGE_MEMBERS:
        if member in document:
            return _events_in(document[member]) if document[member] else []
    if "eventList" in document:
        return [item.get("event", item) for item in document["eventList"]]
    return [document.get("event", document)]


class _EventReader:
    def __init__(self, options: ReadOptions) -> None:
        self.counters: set[str] = set()  # all that the events declare
        self.domains: set[str] = set()  # of all the events
        self._wants = functools.cache(lambda counter: is_needed(counter, options))

    def measurements(self, event: _Object, line: int) -> Iterator[Measurement]:
        header = event["commonEventHeader"]
        domain = _DOMAIN if "perf3gppFields" in event else str(header.get("domain"))
        self.domains.add(domain)
        if domain != _DOMAIN:
            return  # a heartbeat or a fault on the same topic
        collection = event["perf3gppFields"]["measDataCollection"]
        interval = _interval(header, collection)
        stamp = format_time(interval.end)
        node = collection.get("measuredEntityDn") or header.get("sourceName") or ""
        for block in collection.get("measInfoList") or ():
            counters = _counters_of(block)
            self.counters.update(counters)
            for values in block.get("measValuesList") or ():
                cell = full_name(node, values.get("measObjInstId") or "")
                if not cell or len(cell) > MAX_NAME or "\n" in cell or "\r" in cell:
                    raise _BadEvent(f"a measured object's name is empty, over {MAX_NAME} characters or spans lines.")
                results = _wanted_results(values, counters, self._wants)
                is_suspect = str(values.get("suspectFlag")).lower() in ("true", "1")
                yield Measurement(cell, stamp, True, interval.step, line, results, is_suspect)


def _read_decoded(path: Path, encoding: str, options: ReadOptions) -> Contents:
    collector = MeasurementCollector(path, options)
    reader = _EventReader(options)
    for line, document in documents(path, encoding):
        try:
            measurements = [each for event in _events_in(document) for each in reader.measurements(event, line)]
        except _BadEvent as fault:
            raise FileError(path, f"this VES event cannot be read: {fault}", line) from None
        except KeyError as error:
            raise FileError(path, f"this VES event lacks the member {quoted(error.args[0])}.", line) from None
        except (json.JSONDecodeError, RecursionError):
            raise FileError(path, "this message is cut short, malformed or nested too deeply.", line) from None
        except (TypeError, AttributeError, ValueError) as error:
            raise FileError(path, f"a member of this VES event has the wrong type ({error}).", line) from None
        for measurement in measurements:
            collector.add(measurement)
    if reader.domains and _DOMAIN not in reader.domains:
        problem = f"only VES events of the domain {_DOMAIN} are read, and these are of {listed(sorted(reader.domains))}"
        options.warn_once("domains", f"{path}: {problem}.")
    return collector.contents("VES perf3gpp", reader.counters)


def read_ves(path: Path, options: ReadOptions) -> Contents:
    """Reads the counters that `options` ask for, or else all that hold one number."""
    return with_encoding(path, options.encoding, lambda encoding: _read_decoded(path, encoding, options))
