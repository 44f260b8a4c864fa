"""Reads a table whose columns have types: a Parquet file or a frame."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Protocol

import numpy as np

from celltide.arrays import Array, Floats
from celltide.data.columns import Coded
from celltide.data.readers.assemble.table_columns import Coder, TableColumns, wanted_columns
from celltide.data.readers.assemble.table_readings import table_contents
from celltide.data.readers.file_contents import Contents
from celltide.data.readers.formats.text_columns import are_remarks
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.parse.numbers import NumberReader, OtherMark
from celltide.data.readers.recognise.header import Layout


class TypedColumn(Protocol):
    def coded(self) -> Coded:
        """The column as text."""

    def floats(self) -> Floats | None:
        """The column as float64, or None if its type is not a number."""


# Takes the places of the wanted columns, and gives those columns, a batch of rows at a time.
Batches = Callable[[list[int]], Iterable[dict[int, TypedColumn]]]


def text_of(value: object) -> str:
    """A value as a text table would hold it. A missing one is empty, and a whole number has no point."""
    if value is None or value != value:  # NaN and NaT differ from themselves
        return ""
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    return str(value)


def stamp_texts(times: Array, zoned: bool) -> list[str]:
    """Times as ISO text. With `zoned` they are UTC, and otherwise readings of a local clock."""
    suffix = "Z" if zoned else ""
    stamps = np.datetime_as_string(times, "ms").tolist()
    return ["" if stamp == "NaT" else stamp.removesuffix(".000") + suffix for stamp in stamps]


def _numbers_in(
    typed: TypedColumn, column: int, layout: Layout, numbers: NumberReader, rows_before: int
) -> Floats | None:
    """A batch of one KPI's values, or None if a column that was empty at first proves to hold remarks."""
    values = typed.floats()
    if values is not None:
        return values
    coded = typed.coded()
    if column in layout.unseen and len(layout.values) > 1 and are_remarks(coded.texts):
        return None
    row_numbers = np.arange(rows_before + 1, rows_before + 1 + len(coded))
    return numbers.read(layout.header[column], coded.tolist(), row_numbers)


def _without_empty_rows(columns: TableColumns) -> TableColumns:
    """Leaves out the rows that hold nothing, which a frame keeps of a spreadsheet's blank ones."""
    if not all("" in coded.texts for coded in columns.texts.values()):
        return columns
    empty_texts = [coded.codes == coded.texts.index("") for coded in columns.texts.values()]
    is_filled = ~np.all([*empty_texts, *map(np.isnan, columns.values.values())], axis=0)
    if not is_filled.any():
        return columns
    texts = {}
    for column, coded in columns.texts.items():
        coder = Coder()
        coder.add_coded(coded.texts, coded.codes[is_filled])
        texts[column] = coder.coded()
    values = {column: numbers[is_filled] for column, numbers in columns.values.items()}
    return replace(columns, texts=texts, values=values, lines=np.flatnonzero(is_filled) + 1)


def _read_columns(
    path: Path, layout: Layout, batches: Batches, row_count: int, options: ReadOptions, labels: bool
) -> TableColumns:
    coders = {column: Coder() for column in layout.texts(labels)}
    numbers = NumberReader(path, options.decimal, ",", takes_units=True)
    dtype = np.float64 if layout.summed or options.kind == "cumulative" else np.float32
    values: dict[int, Floats] = {column: np.empty(row_count, dtype) for column in wanted_columns(layout, options)}
    rows_before = 0
    for batch in batches([*coders, *values]):
        batch_rows = 0
        for column, coder in coders.items():
            coded = batch[column].coded()
            coder.add_coded(coded.texts, coded.codes)
            batch_rows = len(coded)
        for column in list(values):
            batch_values = _numbers_in(batch[column], column, layout, numbers, rows_before)
            if batch_values is None:
                del values[column]
                layout.values.remove(column)
                continue
            with np.errstate(over="ignore"):
                values[column][rows_before : rows_before + batch_rows] = batch_values
        rows_before += batch_rows
    numbers.finish()
    texts = {column: coder.coded() for column, coder in coders.items()}
    return _without_empty_rows(TableColumns(path, layout, texts, values, None, numbers.percentages, numbers.units))


def read_typed(path: Path, layout: Layout, batches: Batches, count: int, options: ReadOptions, form: str) -> Contents:
    """Reads `count` rows whose columns have their roles in `layout`. `form` names the format for `inspect`."""
    read_columns = functools.partial(_read_columns, path, layout, batches, count, options)
    try:
        return table_contents(read_columns, options, {"format": form})
    except OtherMark:
        return read_typed(path, layout, batches, count, replace(options, decimal=","), form)
