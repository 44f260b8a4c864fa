"""Results as a frame of pandas, Polars or Arrow. None of them is imported until it is asked for."""

import importlib.util
from collections.abc import Iterable
from typing import Any

import numpy as np

from celltide.arrays import Array
from celltide.data.columns import Coded, Column, Columns

LIBRARIES = ("pandas", "polars", "pyarrow")
FLAG_COLUMNS = ("peak", "idle")  # they hold 0, 1 or nothing, and become nullable integers


def library_of(data: object) -> str | None:
    """Which of LIBRARIES `data` comes from, if any. A subclass of a frame counts."""
    for base in type(data).__mro__:
        package = base.__module__.partition(".")[0]
        if package in LIBRARIES:
            return package
    return None


def _joined(parts: list[Column]) -> Array:
    """The parts of one column as one array, with texts as objects and times in microseconds."""
    arrays = [np.array(part.texts, object)[part.codes] if isinstance(part, Coded) else part for part in parts]
    array = np.concatenate(arrays)
    return array.astype("datetime64[us]") if array.dtype.kind == "M" else array


def _pandas_frame(arrays: dict[str, Array], times: list[str], flags: list[str]) -> Any:
    pandas = importlib.import_module("pandas")
    frame = pandas.DataFrame(arrays).astype(dict.fromkeys(flags, "Int8"))
    return frame.assign(**{name: frame[name].dt.tz_localize("UTC") for name in times})


def _polars_frame(arrays: dict[str, Array], times: list[str], flags: list[str]) -> Any:
    polars = importlib.import_module("polars")
    columns = {name: array.tolist() if array.dtype == object else array for name, array in arrays.items()}
    frame = polars.DataFrame(columns, nan_to_null=True)
    return frame.with_columns(polars.col(times).dt.replace_time_zone("UTC"), polars.col(flags).cast(polars.Int8))


def _arrow_table(arrays: dict[str, Array], times: list[str], flags: list[str]) -> Any:
    pyarrow = importlib.import_module("pyarrow")
    columns = {name: pyarrow.array(array, from_pandas=True) for name, array in arrays.items()}
    for name in times:
        columns[name] = columns[name].cast(pyarrow.timestamp("us", "UTC"))
    for name in flags:
        columns[name] = columns[name].cast(pyarrow.int8())
    return pyarrow.table(columns)


def as_frame(parts: Iterable[Columns], like: object) -> Any:
    """Joins parts into a frame of the kind of `like`, or else of the first library that is installed.

    With no library, the result is a dict of arrays.
    """
    all_parts = list(parts)
    arrays = {name: _joined([part[name] for part in all_parts]) for name in all_parts[0]}
    library = library_of(like) or next(filter(importlib.util.find_spec, LIBRARIES), None)
    if library is None:
        return arrays
    times = [name for name, array in arrays.items() if array.dtype.kind == "M"]
    flags = [name for name in FLAG_COLUMNS if name in arrays]
    make_frame = {"pandas": _pandas_frame, "polars": _polars_frame, "pyarrow": _arrow_table}[library]
    return make_frame(arrays, times, flags)
