"""Turns a performance file's measurements into readings."""

import functools
import math
import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from celltide.data.readers.file_contents import DOWNTIME, Contents, Readings
from celltide.data.readers.formats.performance_xml import Measurement, Parser
from celltide.data.readers.options import ReadOptions, as_stored
from celltide.data.readers.parse.kpi_expressions import key
from celltide.data.readers.parse.numbers import is_gap
from celltide.data.readers.parse.stamp_columns import BadStamp, parse_column
from celltide.data.times import from_local
from celltide.errors import FileError, quoted

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|[+-]?(?i:inf|infinity)", re.ASCII)


@functools.lru_cache(maxsize=64)
def _instant(stamp: str, zone: str | None) -> int:
    times = parse_column([stamp], None)
    if not zone or times.zoned[0]:
        return int(times.seconds[0])
    first, last = from_local(zone, times.seconds)
    if first[0] != last[0]:
        raise BadStamp(0, f"{quoted(stamp)} has no UTC offset, and a clock change in {zone} repeats or skips it.")
    return int(first[0])


def read_counters(path: Path, options: ReadOptions) -> Contents:
    cells: dict[str, int] = {}
    rows: defaultdict[tuple[str, int], list[tuple[int, int, float, int]]] = defaultdict(list)
    not_numbers: set[str] = set()

    def emit(measurement: Measurement) -> None:
        if not measurement.results:
            return
        try:
            start = _instant(measurement.stamp, options.timezone) - measurement.stamp_is_end * measurement.period
        except BadStamp as fault:
            raise FileError(path, str(fault), measurement.line) from None
        cell = cells.setdefault(measurement.cell, len(cells))
        for name, text in measurement.results:
            if measurement.suspect or name in measurement.faulty:
                value = math.nan
            elif _NUMBER.fullmatch(text):
                value = float(text)
            elif is_gap(text):
                value = math.nan
            elif "," in text and not options.kpi:
                not_numbers.add(name)
                continue
            else:
                kind = "a distribution, not one number" if "," in text else "not a number"
                raise FileError(path, f"{quoted(text)} in {quoted(name)} is {kind}.", measurement.line)
            rows[name, measurement.period].append((cell, start, value, measurement.line))

    parser = Parser(path, functools.cache(lambda name: options.wants(name) or key(name) in DOWNTIME), emit)
    parser.parse()
    names, readings = list(cells), []
    for (name, period), table in rows.items():
        if name not in not_numbers:
            cell, start, values, lines = (np.array(column) for column in zip(*table, strict=True))
            (times, time), (used, cell) = np.unique(start, return_inverse=True), np.unique(cell, return_inverse=True)
            reporting = [names[index] for index in used.tolist()]
            readings.append(Readings(name, reporting, cell, times, time, as_stored(values, options), lines, period))
    about: dict[str, object] = {"format": parser.format, "distributions": sorted(not_numbers)}
    return Contents(path, readings, parser.counters, about)
