"""Reads a base station's performance file in XML."""

import functools
from pathlib import Path

from celltide.data.readers.file_contents import Contents
from celltide.data.readers.formats.measurements import MeasurementCollector, is_needed
from celltide.data.readers.formats.performance_xml import Parser
from celltide.data.readers.options import ReadOptions


def read_counters(path: Path, options: ReadOptions) -> Contents:
    """Reads the counters that `options` ask for, or else all that hold one number."""
    collector = MeasurementCollector(path, options)
    wants = functools.cache(lambda counter: is_needed(counter, options))
    parser = Parser(path, wants, collector.add)
    parser.parse()
    return collector.contents(parser.format, parser.counters)
