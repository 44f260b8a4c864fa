"""Hands each file to the reader of its format, and checks that the files agree with each other."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from celltide.data.readers.assemble.table_times import UnclearDateOrder
from celltide.data.readers.file_bytes import on_disk
from celltide.data.readers.file_contents import Contents
from celltide.data.readers.files import file_kind, find_files
from celltide.data.readers.formats.text_files import read_text
from celltide.data.readers.in_memory import Source, read_in_memory
from celltide.data.readers.options import ReadOptions
from celltide.errors import CelltideError, FileError, listed, log, quoted


def _reader_of(kind: str) -> Callable[[Path, ReadOptions], Contents]:
    """The readers of the rarer formats are imported when they are needed, which keeps a command's start short."""
    if kind == "parquet":
        from celltide.data.readers.formats.parquet import read_parquet

        return read_parquet
    if kind == "workbook":
        from celltide.data.readers.formats.workbook import read_workbook

        return read_workbook
    if kind == "counters":
        from celltide.data.readers.formats.counter_files import read_counters

        return read_counters
    return read_text


def read_file(path: Path, options: ReadOptions) -> Contents:
    """Reads one file, in whatever format its content shows."""
    reader = _reader_of(file_kind(path))
    modified = on_disk(path).stat().st_mtime_ns
    return replace(reader(path, options), modified=modified)


def skip_or_refuse(error: FileError, options: ReadOptions, can_go_on: bool) -> None:
    """Raises a file's error, unless --skip-bad was given and there are other files to go on with."""
    if not can_go_on:
        raise error
    if not options.skip_bad:
        raise CelltideError(f"{error} Pass --skip-bad to go on without this file.") from None
    log.warning("skipped %s", error)


class _Agreement:
    """What the files that have been read say of their dates and of their cells' names."""

    def __init__(self) -> None:
        self._date_orders: set[str] = set()
        # For each set of columns that could name a cell: the first file that had it, and the columns that it used.
        self._namings: dict[frozenset[str], tuple[Path, list[str]]] = {}

    def add(self, contents: Contents) -> None:
        date_order = contents.recognised.get("date_order")
        if date_order:
            self._date_orders.add(date_order)
        self._check_naming(contents)

    def _check_naming(self, contents: Contents) -> None:
        """A site or a label joins a cell's name only where it must. That has to be so in all the files or in none."""
        used = contents.recognised.get("cell_columns", [])
        spare = contents.recognised.get("spare_cell_columns", [])
        ignored = contents.recognised.get("ignored_columns", [])
        candidates = frozenset([*used, *spare, *ignored])
        first_path, first_used = self._namings.setdefault(candidates, (contents.path, used))
        if first_used and used and len(first_used) != len(used):
            problem = f"{first_path} names cells by {listed(first_used)}, but {contents.path} by {listed(used)}"
            longer = max(used, first_used, key=len)
            raise CelltideError(f"{problem}. Pass --cell-column {quoted(','.join(longer))}.")

    def with_date_order(self, options: ReadOptions) -> ReadOptions:
        """`options` with the order of day and month that all the clear files have, if there is one."""
        if len(self._date_orders) != 1:
            return options
        return replace(options, date_order=next(iter(self._date_orders)))


def read_files(sources: Sequence[Source], options: ReadOptions) -> Iterator[Contents]:
    """The contents of each frame and file. A file whose dates are unclear is read last, in the others' date order."""
    for source in sources:
        if not isinstance(source, Path):
            yield read_in_memory(source, options)
    files = find_files(source for source in sources if isinstance(source, Path))
    agreement = _Agreement()
    unclear_files = []
    for path in files:
        try:
            contents = read_file(path, options)
        except UnclearDateOrder:
            unclear_files.append(path)
        except FileError as error:
            skip_or_refuse(error, options, can_go_on=len(files) > 1)
        else:
            agreement.add(contents)
            yield contents
            del contents  # a large file's rows need not be held while the next is read
    for path in unclear_files:
        try:
            yield read_file(path, agreement.with_date_order(options))
        except UnclearDateOrder:
            raise
        except FileError as error:
            skip_or_refuse(error, options, can_go_on=len(files) > 1)
