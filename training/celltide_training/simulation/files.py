"""Writes a Panel as a folder of counter files, or Panels as Parquet."""

import contextlib
import os
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from xml.sax.saxutils import escape, quoteattr

import numpy as np

from celltide.data.panel import Panel
from celltide.data.times import format_time
from celltide.data.writing import numbers, whole_file
from celltide.errors import FileError, require

NAMESPACE = "http://www.3gpp.org/ftp/specs/archive/32_series/32.435#measCollec"


@contextlib.contextmanager
def whole_folder(path: Path) -> Iterator[Path]:
    """A folder that appears at `path` only once it is complete."""
    if not path.parent.is_dir() or (path.exists() and (not path.is_dir() or any(path.iterdir()))):
        raise FileError(path, "this format is a folder of files. Name a new or an empty one, in a folder that exists.")
    path = path.resolve()
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    draft.mkdir()
    try:
        yield draft
        draft.replace(path)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _counter_file_name(begin: str, end: str) -> str:
    """As TS 32.432 has it, from two ISO times in UTC."""
    day = begin[:10].replace("-", "")
    begin_time = begin[11:16].replace(":", "")
    end_time = end[11:16].replace(":", "")
    return f"A{day}.{begin_time}+0000-{end_time}+0000_celltide.xml"


def counter_file(panel: Panel, step: int) -> tuple[str, str]:
    """The name and the text of one step's file in the form of 3GPP TS 32.435."""
    begin = format_time(panel.first + step * panel.period)
    end = format_time(panel.first + (step + 1) * panel.period)
    texts = iter(numbers(panel.values[:, step]))  # cell after cell; a gap's is empty
    positions = range(1, len(panel.kpis) + 1)
    lines = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        f'<measCollecFile xmlns="{NAMESPACE}">',
        '<fileHeader fileFormatVersion="32.435 V10.0" vendorName="celltide">',
        f'<fileSender/><measCollec beginTime="{begin}"/></fileHeader>',
        '<measData><managedElement/><measInfo measInfoId="cells">',
        f'<granPeriod duration="PT{panel.period}S" endTime="{end}"/>',
        *(f'<measType p="{p}">{escape(kpi)}</measType>' for p, kpi in zip(positions, panel.kpis, strict=True)),
    ]
    for cell in panel.cells:
        results = "".join(f'<r p="{p}">{next(texts) or "NIL"}</r>' for p in positions)
        lines.append(f"<measValue measObjLdn={quoteattr(cell)}>{results}</measValue>")
    lines += ["</measInfo></measData>", f'<fileFooter><measCollec endTime="{end}"/></fileFooter>', "</measCollecFile>"]
    return _counter_file_name(begin, end), "\n".join(lines) + "\n"


def write_counters(path: Path, panel: Panel) -> None:
    """A folder with one counter file for each step."""
    with whole_folder(path) as folder:
        for step in range(panel.steps):
            name, text = counter_file(panel, step)
            (folder / name).write_text(text, "utf-8")


def write_parquet(path: Path, panel: Panel) -> None:
    """As a tidy table."""
    pa = require("pyarrow")
    parquet = require("pyarrow.parquet")
    cell = np.arange(len(panel.cells), dtype=np.int32).repeat(panel.steps)
    columns = {
        "time": pa.array(np.tile(panel.seconds, len(panel.cells)), pa.timestamp("s", "UTC")),
        "cell": pa.DictionaryArray.from_arrays(cell, list(panel.cells)),
        **{kpi: pa.array(panel.series(kpi).ravel(), from_pandas=True) for kpi in panel.kpis},
    }
    with whole_file(path) as file:
        parquet.write_table(pa.table(columns), file, use_dictionary=["time", "cell"])


def write_parquet_folder(path: Path, panels: Iterable[Panel]) -> None:
    """A folder with one file for each Panel."""
    with whole_folder(path) as folder:
        for index, panel in enumerate(panels):
            write_parquet(folder / f"part-{index:05}.parquet", panel)
