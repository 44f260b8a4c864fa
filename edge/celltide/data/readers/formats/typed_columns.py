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
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.parse.numbers import NumberReader, OtherMark, is_gap, is_number
from celltide.data.readers.recognise.header import Layout


class TypedColumn(Protocol):
    def coded(self) -> Coded:
        """As text."""

    def floats(self) -> Floats | None:
        """None if it does not hold numbers."""


Batches = Callable[[list[int]], Iterable[dict[int, TypedColumn]]]  # some columns, a batch of rows at a time


def text_of(value: object) -> str:
    return (
        ""
        if value is None or value != value
        else str(value).removesuffix(".0")
        if isinstance(value, float)
        else str(value)
    )


def stamp_texts(times: Array, zoned: bool) -> list[str]:
    moments = np.datetime_as_string(times, "ms").tolist()
    return ["" if moment == "NaT" else moment.removesuffix(".000") + "Z" * zoned for moment in moments]


def _columns(
    path: Path, layout: Layout, batches: Batches, count: int, options: ReadOptions, labels: bool
) -> TableColumns:
    coders, numbers, at = (
        {column: Coder() for column in layout.texts(labels)},
        NumberReader(path, options.decimal, ","),
        0,
    )
    kind = np.float64 if layout.summed or options.kind == "cumulative" else np.float32
    values: dict[int, Floats] = {column: np.empty(count, kind) for column in wanted_columns(layout, options)}
    for batch in batches([*coders, *values]):
        for column, coder in coders.items():
            own = batch[column].coded()
            coder.add_coded(own.texts, own.codes)
        for column in list(values):
            if (part := batch[column].floats()) is None:
                texts = batch[column].coded()
                if (
                    column in layout.unseen
                    and len(layout.values) > 1
                    and not any(map(is_number, texts.texts))
                    and not all(map(is_gap, texts.texts))
                ):
                    del values[column], layout.values[layout.values.index(column)]  # remarks
                    continue
                part = numbers.read(layout.header[column], texts.tolist(), np.arange(at + 1, at + 1 + len(texts)))
            with np.errstate(over="ignore"):
                values[column][at : at + len(part)] = part
        at += len(own)
    numbers.finish()
    return TableColumns(
        path, layout, {column: coder.coded() for column, coder in coders.items()}, values, None, numbers.percentages
    )


def read_typed(path: Path, layout: Layout, batches: Batches, count: int, options: ReadOptions, form: str) -> Contents:
    try:
        return table_contents(
            functools.partial(_columns, path, layout, batches, count, options), options, {"format": form}
        )
    except OtherMark:
        return read_typed(path, layout, batches, count, replace(options, decimal=","), form)
