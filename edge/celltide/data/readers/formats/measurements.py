"""3GPP's measurements, whether XML or a VES event holds them, and how they become readings."""

import functools
import math
import re
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from celltide.data.readers.file_contents import DOWNTIME, Contents, Readings
from celltide.data.readers.options import ReadOptions, as_stored
from celltide.data.readers.parse.kpi_expressions import key
from celltide.data.readers.parse.numbers import is_gap
from celltide.data.readers.parse.stamp_columns import BadStamp, parse_column
from celltide.data.times import from_local
from celltide.data.writing import spaced
from celltide.errors import FileError, quoted

NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|[+-]?(?i:inf|infinity)", re.ASCII)

_Result = tuple[int, int, float, int]  # the cell's code, the interval's start, the value, the line


@dataclass
class Measurement:
    """What one object reported for one interval."""

    cell: str
    stamp: str
    stamp_is_end: bool
    period: int  # seconds
    line: int
    results: list[tuple[str, str]] = field(default_factory=list)  # each counter's name, and its result as written
    suspect: bool = False
    faulty: set[str] = field(default_factory=set)  # the counters that have an exception code


def _overlap(first: list[str], second: list[str]) -> int:
    """How many parts end `first` and also begin `second`."""
    for count in range(min(len(first), len(second)), 0, -1):
        if first[-count:] == second[:count]:
            return count
    return 0


@functools.lru_cache(maxsize=1 << 15)
def full_name(*names: str) -> str:
    """Joins a prefix, a node's name and an object's name into one distinguished name, with no part repeated."""
    parts: list[str] = []
    for name in names:
        new_parts = [spaced(part) for part in name.split(",") if part.strip()]
        if parts and new_parts and "=" not in parts[-1] and new_parts[0].partition("=")[2] == parts[-1]:
            parts.pop()  # a bare node name, which the next part gives as ManagedElement=name
        parts += new_parts[_overlap(parts, new_parts) :]
    return ",".join(parts)


def is_needed(counter: str, options: ReadOptions) -> bool:
    """Whether a counter is asked for, or tells when a cell was down."""
    return options.wants(counter) or key(counter) in DOWNTIME


@functools.lru_cache(maxsize=64)
def _instant(stamp: str, zone: str | None) -> int:
    times = parse_column([stamp], None)
    if not zone or times.zoned[0]:
        return int(times.seconds[0])
    passes = from_local(zone, times.seconds)
    if passes.first[0] != passes.last[0]:
        raise BadStamp(0, f"{quoted(stamp)} has no UTC offset, and a clock change in {zone} repeats or skips it.")
    return int(passes.first[0])


class MeasurementCollector:
    """Takes one file's measurements, and gives them as readings for each counter and step."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._path = path
        self._options = options
        self._cell_codes: dict[str, int] = {}
        self._results: defaultdict[tuple[str, int], list[_Result]] = defaultdict(list)  # by counter and step
        self._distributions: set[str] = set()

    def _start_of(self, measurement: Measurement) -> int:
        try:
            instant = _instant(measurement.stamp, self._options.timezone)
        except BadStamp as fault:
            raise FileError(self._path, str(fault), measurement.line) from None
        return instant - measurement.period if measurement.stamp_is_end else instant

    def add(self, measurement: Measurement) -> None:
        if not measurement.results:
            return
        start = self._start_of(measurement)
        cell = self._cell_codes.setdefault(measurement.cell, len(self._cell_codes))
        for counter, text in measurement.results:
            if measurement.suspect or counter in measurement.faulty:
                value = math.nan
            elif NUMBER.fullmatch(text):
                value = float(text)
            elif is_gap(text):
                value = math.nan
            elif "," in text and not self._options.kpi:
                self._distributions.add(counter)
                continue
            else:
                fault = "a distribution, not one number" if "," in text else "not a number"
                raise FileError(self._path, f"{quoted(text)} in {quoted(counter)} is {fault}.", measurement.line)
            self._results[counter, measurement.period].append((cell, start, value, measurement.line))

    def contents(self, format_name: str, counters: set[str]) -> Contents:
        """`counters` are all that the file declares, read or not."""
        all_cells = list(self._cell_codes)
        readings = []
        for (counter, step), results in self._results.items():
            if counter in self._distributions:
                continue
            cell_codes, starts, values, lines = map(np.array, zip(*results, strict=True))
            times, time = np.unique(starts, return_inverse=True)
            reporting_codes, cell = np.unique(cell_codes, return_inverse=True)
            cells = [all_cells[code] for code in reporting_codes.tolist()]
            readings.append(Readings(counter, cells, cell, times, time, as_stored(values, self._options), lines, step))
        recognised = {"format": format_name, "distributions": sorted(self._distributions)}
        return Contents(self._path, readings, counters, recognised)
