"""Names a table's cells from its key columns, and from the fewest labels that make its rows unique."""

import itertools
import re
from collections.abc import Collection

import numpy as np

from celltide.arrays import Ints
from celltide.data.columns import Coded
from celltide.data.readers.assemble.table_columns import TableColumns
from celltide.data.readers.file_contents import MAX_NAME
from celltide.data.writing import unescape
from celltide.errors import FileError, quoted

MAX_LABELS = 8


class RowsRepeat(Exception):
    """The table must be read again, with its labels."""


def _repeats(*codes: Ints) -> int:
    rows = np.zeros(len(codes[0]), np.int64)
    for own in codes:
        rows = rows * (int(own.max()) + 1) + own
        rows = np.unique(rows, return_inverse=True)[1] if rows.max() > 1 << 31 else rows
    return int((np.diff(np.sort(rows)) == 0).sum())


def needs_its_site(keys: Collection[tuple[str, ...]], main: int) -> bool:
    """A short number or letter is unique only within its site, whatever this one file shows."""
    local = all(re.fullmatch(r"(cell|sector)?[\W_]?(\d{1,3}|[a-z])", row[main], re.IGNORECASE) for row in keys)
    whole = [row for row in keys if all(row)]
    return local or len({row[main] for row in whole}) < len(whole)


def _needed_keys(columns: TableColumns) -> list[int]:
    """The cell's own column alone, where its names need no site to be unique."""
    layout = columns.layout
    if layout.main_key is None or len(layout.keys) < 2:
        return layout.keys
    keys = {tuple(map(unescape, row)) for row in columns.joined(layout.keys)[0]}
    return layout.keys if needs_its_site(keys, layout.keys.index(layout.main_key)) else [layout.main_key]


def _needed_labels(columns: TableColumns, keys: list[int], time: Ints) -> list[int]:
    """A few repeated rows are a conflict, which a remark beside them must not turn into new cells."""
    layout = columns.layout
    notes = [column for column in (layout.counter, layout.period) if column is not None]
    given = [time, *(columns.texts[column].codes for column in (*keys, *notes))]
    if not layout.labels or 10 * (repeats := _repeats(*given)) < len(time):
        return []
    if not all(column in columns.texts for column in layout.labels):
        raise RowsRepeat
    labels = [
        c for c in layout.labels if 1 < len(own := columns.texts[c].texts) <= len(time) / 2 and all(map(str.strip, own))
    ]
    for count in range(1, 4):
        for chosen in itertools.combinations(labels[:MAX_LABELS], count):
            if 20 * _repeats(*given, *(columns.texts[column].codes for column in chosen)) < repeats:
                return list(chosen)
    return []


def cell_names(columns: TableColumns, time: Ints) -> tuple[Coded, list[int]]:
    """Each row's cell, and the columns that named it. `time` codes each row's instant."""
    layout, keys = columns.layout, _needed_keys(columns)
    keys = [*keys, *_needed_labels(columns, keys, time)]
    if not keys:
        name = re.sub(
            r"(\.(csv|tsv|txt|xlsx?|ods|parquet|jsonl?|ndjson))?(\.gz)?$", "", columns.path.name, flags=re.IGNORECASE
        )
        return Coded(["stdin" if name == "-" else name], np.zeros(len(time), np.int32)), []
    distinct, codes = columns.joined(keys)
    parts = [tuple(map(unescape, row)) for row in distinct]
    cells = ["/".join(row) for row in parts]
    if len(set(cells)) < len(set(parts)):
        raise FileError(columns.path, "two cells get one name when their columns are joined with a slash. Rename one.")
    for index, name in enumerate(cells):
        if not name.strip("/") or len(name) > MAX_NAME or "\n" in name or "\r" in name:
            fault = f"is over {MAX_NAME} characters or spans lines. Is a quote left open?" if name else "is empty."
            raise FileError(columns.path, f"the cell's name {fault}", columns.line_of(codes, index))
    if layout.keys_guessed and len(set(cells)) > 1 and not _repeats(time):
        name = quoted(layout.header[layout.keys[0]])
        raise FileError(columns.path, f"{name} may name cells or be a remark. Pass --cell-column {name} or none.")
    merged = Coded.of(cells)  # spellings that differ only in their spaces
    return Coded(merged.texts, codes if len(merged.texts) == len(cells) else merged.codes[codes]), keys
