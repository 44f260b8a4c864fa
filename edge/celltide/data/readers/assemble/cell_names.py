"""Names a table's cells from its key columns, and from the fewest labels that make its rows unique."""

import itertools
import re
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np

from celltide.arrays import Ints
from celltide.data.columns import Coded
from celltide.data.readers.assemble.table_columns import TableColumns
from celltide.data.readers.file_contents import MAX_NAME
from celltide.data.writing import unescape
from celltide.errors import FileError, quoted

MAX_LABELS = 8  # the columns among which a combination is searched
_MOST_LABELS_IN_A_NAME = 3
_NAME_WITHIN_A_SITE = re.compile(r"(cell|sector)?[\W_]?(\d{1,3}|[a-z])", re.IGNORECASE)
_FILE_ENDING = re.compile(r"(\.(csv|tsv|txt|xlsx?|ods|parquet|jsonl?|ndjson))?(\.gz)?$", re.IGNORECASE)


class RowsRepeat(Exception):
    """The table must be read again, with its labels."""


class CellNames(NamedTuple):
    cells: Coded  # each row's cell
    columns: list[int]  # those that the names were joined from


def _count_repeats(*columns: Ints) -> int:
    """How many rows have the same codes as an earlier row, in all these columns."""
    combined = np.zeros(len(columns[0]), np.int64)
    for codes in columns:
        combined = combined * (int(codes.max()) + 1) + codes
        if combined.max() > 1 << 31:  # numbered anew, so that the next product fits int64
            _, combined = np.unique(combined, return_inverse=True)
    return int((np.diff(np.sort(combined)) == 0).sum())


def needs_its_site(keys: Collection[tuple[str, ...]], main: int) -> bool:
    """Whether the cells' own names, at the place `main` in each of the distinct `keys`, need the other fields.

    A short number or letter is unique only within its site, whatever this one file shows.
    """
    if all(_NAME_WITHIN_A_SITE.fullmatch(fields[main]) for fields in keys):
        return True
    complete = [fields for fields in keys if all(fields)]
    return len({fields[main] for fields in complete}) < len(complete)


def _needed_keys(columns: TableColumns) -> list[int]:
    """The cell's own column alone, where its names need no site to be unique. Else all the key columns."""
    layout = columns.layout
    if layout.main_key is None or len(layout.keys) < 2:
        return layout.keys
    keys = {tuple(map(unescape, fields)) for fields in columns.joined(layout.keys).distinct}
    return layout.keys if needs_its_site(keys, layout.keys.index(layout.main_key)) else [layout.main_key]


def _may_tell_cells_apart(label: Coded) -> bool:
    """Whether a label varies, is never empty, and has each text in two rows or more on average."""
    return 1 < len(label.texts) <= len(label) / 2 and all(map(str.strip, label.texts))


def _needed_labels(columns: TableColumns, keys: list[int], time: Ints) -> list[int]:
    """The fewest labels that tell apart 95% of the rows that repeat a cell and a time.

    If under a tenth of the rows repeat, they are a conflict, which a remark beside them must not turn into new cells.
    """
    layout = columns.layout
    if not layout.labels:
        return []
    notes = [column for column in (layout.counter, layout.period) if column is not None]
    identity = [time, *(columns.texts[column].codes for column in (*keys, *notes))]
    repeats = _count_repeats(*identity)
    if 10 * repeats < len(time):
        return []
    if not all(column in columns.texts for column in layout.labels):
        raise RowsRepeat
    labels = [column for column in layout.labels if _may_tell_cells_apart(columns.texts[column])]
    for count in range(1, _MOST_LABELS_IN_A_NAME + 1):
        for chosen in itertools.combinations(labels[:MAX_LABELS], count):
            repeats_left = _count_repeats(*identity, *(columns.texts[column].codes for column in chosen))
            if 20 * repeats_left < repeats:
                return list(chosen)
    return []


def _name_of_file(path: Path) -> str:
    name = _FILE_ENDING.sub("", path.name)
    return "stdin" if name == "-" else name


def _refuse_bad_names(columns: TableColumns, names: list[str], codes: Ints) -> None:
    for code, name in enumerate(names):
        if not name.strip("/") or len(name) > MAX_NAME or "\n" in name or "\r" in name:
            fault = f"is over {MAX_NAME} characters or spans lines. Is a quote left open?" if name else "is empty."
            raise FileError(columns.path, f"the cell's name {fault}", columns.line_of(codes, code))


def cell_names(columns: TableColumns, time: Ints) -> CellNames:
    """Each row's cell. `time` codes each row's instant. A table with no keys is one cell, named after its file."""
    layout = columns.layout
    keys = _needed_keys(columns)
    keys = [*keys, *_needed_labels(columns, keys, time)]
    if not keys:
        return CellNames(Coded([_name_of_file(columns.path)], np.zeros(len(time), np.int32)), [])

    distinct, codes = columns.joined(keys)
    name_parts = [tuple(map(unescape, fields)) for fields in distinct]
    names = ["/".join(parts) for parts in name_parts]
    if len(set(names)) < len(set(name_parts)):
        raise FileError(columns.path, "two cells get one name when their columns are joined with a slash. Rename one.")
    _refuse_bad_names(columns, names, codes)
    if layout.keys_guessed and len(set(names)) > 1 and not _count_repeats(time):
        heading = quoted(layout.header[layout.keys[0]])
        raise FileError(columns.path, f"{heading} may name cells or be a remark. Pass --cell-column {heading} or none.")

    merged = Coded.of(names)  # spellings that differed only in their spaces are one name by now
    if len(merged.texts) < len(names):
        codes = merged.codes[codes]
    return CellNames(Coded(merged.texts, codes), keys)
