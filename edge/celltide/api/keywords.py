"""The types of the public functions' arguments, and the keywords that many of them share."""

import os
import sys
from collections.abc import Mapping, Sequence
from datetime import date, timedelta, tzinfo
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, TypedDict

import numpy as np

from celltide.data.panel import Panel
from celltide.runtime.model import Model

if sys.version_info >= (3, 11):
    from typing import Unpack as Unpack
elif TYPE_CHECKING:  # type checkers bring typing_extensions along, and the base install does not
    from typing_extensions import Unpack as Unpack
else:

    class Unpack:
        """Stands in for `typing.Unpack` on Python 3.10, so that annotations can be evaluated."""

        def __class_getitem__(cls, keywords):
            return Any


class FrameLike(Protocol):
    """A frame of pandas, Polars or Arrow. It is known by a method that all have, so none need be installed."""

    @property
    def filter(self) -> Any: ...


class ModuleLike(Protocol):
    """A `torch.nn.Module`. It is known by one of its methods, so PyTorch need not be installed."""

    @property
    def named_modules(self) -> Any: ...


# A result: a frame of the library that the data came in. For a path or a Panel, it is of the first of pandas, Polars
# and Arrow that is installed, and with none of them a dict of arrays.
Frame: TypeAlias = Any
PathName: TypeAlias = str | os.PathLike[str]
Data: TypeAlias = PathName | Panel | FrameLike | Sequence[PathName | Panel | FrameLike]
Table: TypeAlias = PathName | FrameLike | Mapping[str, Any]  # a table beside the data, such as a graph
Limit: TypeAlias = float | Table  # one number for all cells, or a table `cell,threshold`
BundleOrModel: TypeAlias = PathName | Model
Time: TypeAlias = str | date | np.datetime64
Duration: TypeAlias = str | int | timedelta | np.timedelta64  # a number is seconds
Steps: TypeAlias = str | int | timedelta | np.timedelta64  # a number is steps
Names: TypeAlias = str | Sequence[str]
Hours: TypeAlias = str | tuple[int, int]


class _AllReadingButCells(TypedDict, total=False):
    kpi: Names | None
    timezone: str | tzinfo | None
    step: Duration | None
    kind: str | None
    aggregate: str | None
    gap_when: Names | None
    exclude: Table | None
    groups: Table | None
    on_conflict: str | None
    skip_bad: bool | None
    time_column: Names | None
    cell_column: Names | None
    date_order: str | None
    decimal: str | None
    layout: str | None
    stamps: str | None
    encoding: str | None
    sheet: Names | None


class ReadingKeywords(_AllReadingButCells, total=False):
    """The part of `Keywords` that says how data is read, for the functions that run no model."""

    cells: Names | None


class _EngineKeywords(TypedDict, total=False):
    engine: str | None
    precision: str | None
    threads: int | None
    max_cells: int | None


class PlotKeywords(_AllReadingButCells, _EngineKeywords, total=False):
    """`Keywords` without `cells`, which `plot` has as a parameter of its own."""


class Keywords(ReadingKeywords, _EngineKeywords, total=False):
    """The keywords that say how data is read, and which engine runs the model. None means the default.

    Reading:
        kpi: A column or a counter, a sum "a+b" or a ratio "(a+b)/(c+d)"; or a list of those.
        cells: Keeps only the cells that match these patterns, such as "A*".
        timezone: The zone of local stamps and of the daily rhythm, such as "Europe/Rome".
        step: Resamples the data to this step, such as "1h".
        kind: What the KPI is: "amount", "level", "percent" or "cumulative". By default its name and values tell.
        aggregate: How `step` combines values: "sum", "mean" or "max". By default the KPI's kind decides.
        gap_when: A step is a gap where this counter is above 0, or where a test such as "availability<100" holds.
        exclude: A table `[cell,]start,end` of spans that are gaps, such as works or a match. `end` is exclusive.
        groups: A table `cell,group`. Each group becomes one series: the sum of an amount, else the mean.
        on_conflict: With "newest", the file modified last wins where readings disagree. The default is "error".
        skip_bad: Warns of a broken file and goes on without it.
        time_column: The column of the stamps, or a list of a date's column and an hour's.
        cell_column: The column that names the cell, a list of the columns that do, or "none".
        date_order: The order of day, month and year: "dmy", "mdy" or "ymd".
        decimal: The decimal mark: "." or ",".
        layout: "long" has a row for each cell and time, and "wide" a column for each cell.
        stamps: Which end of its interval a table's stamp labels: "start" or "end".
        encoding: The encoding of text that is not Unicode, such as "cp1251".
        sheet: The sheets of a workbook to read. By default, all that hold the table.

    Engine:
        engine: "native", "onnxruntime" or "tensorrt". The default is native, where the bundle allows it.
        precision: "fp32", "fp16" or "int8". The default is the bundle's.
        threads: How many threads forecast. The default is 1.
        max_cells: The most cells in one call to TensorRT.
    """
