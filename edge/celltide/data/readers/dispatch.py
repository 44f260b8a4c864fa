"""Hands each file to the reader of its format, and checks that the files agree with each other."""

import importlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from celltide.data.readers.assemble.table_times import UnclearDateOrder
from celltide.data.readers.file_bytes import on_disk
from celltide.data.readers.file_contents import Contents
from celltide.data.readers.files import file_kind, find_files, is_data_name
from celltide.data.readers.formats.text_files import read_text
from celltide.data.readers.in_memory import Source, read_in_memory
from celltide.data.readers.options import ReadOptions
from celltide.errors import CelltideError, FileError, listed, log, quoted

# For each kind of file that is not a text table, the module in `formats` and the function that read it.
_READERS = {
    "counters": ("counter_files", "read_counters"),
    "parquet": ("parquet", "read_parquet"),
    "workbook": ("workbook", "read_workbook"),
    "ves": ("ves_events", "read_ves"),
    "line protocol": ("line_protocol", "read_line_protocol"),
    "annotated csv": ("annotated_csv", "read_annotated_csv"),
    "prometheus": ("prometheus", "read_prometheus"),
}


def _reader_of(kind: str) -> Callable[[Path, ReadOptions], Contents]:
    """A reader is imported when a file needs it, which keeps a command's start short."""
    if kind == "archive":
        return _read_archive_as_one
    if kind not in _READERS:
        return read_text
    module, function = _READERS[kind]
    return getattr(importlib.import_module(f"celltide.data.readers.formats.{module}"), function)


def _read_archive_as_one(path: Path, options: ReadOptions) -> Contents:
    """All the files of an archive as one file's contents, from the oldest to the newest."""
    joined = Contents(path, [], set())
    for member in sorted(read_files([path], options), key=lambda contents: contents.modified):
        joined.readings += member.readings
        joined.columns |= member.columns
        joined.recognised |= member.recognised
        joined.kinds |= member.kinds
    return joined


def _read_kind(path: Path, kind: str, options: ReadOptions) -> Contents:
    modified = on_disk(path).stat().st_mtime_ns
    return replace(_reader_of(kind)(path, options), modified=modified)


def read_file(path: Path, options: ReadOptions) -> Contents:
    """Reads one file, in whatever format its content shows."""
    return _read_kind(path, file_kind(path), options)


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


class _FilePass:
    """One pass over some files. The files inside an archive count as a folder's do."""

    def __init__(self, options: ReadOptions, can_go_on: bool, only: set[Path] | None = None) -> None:
        """With `only`, the other files are passed over, and a date that is still unclear is an error."""
        self._options = options
        self._can_go_on = can_go_on
        self._only = only
        self.unclear: set[Path] = set()  # the files whose order of day and month is unclear

    def contents(self, path: Path, is_in_archive: bool = False) -> Iterator[Contents]:
        try:
            kind = file_kind(path)
            if kind == "archive":
                yield from self._archive_contents(path)
            else:
                yield _read_kind(path, kind, self._options)
        except UnclearDateOrder:
            if self._only is not None:
                raise
            self.unclear.add(path)
        except FileError as error:
            skip_or_refuse(error, self._options, self._can_go_on or is_in_archive)

    def _archive_contents(self, path: Path) -> Iterator[Contents]:
        from celltide.data.readers.formats.archives import archived_files

        for member in archived_files(path, is_data_name):
            if self._only is None or member in self._only:
                yield from self.contents(member, is_in_archive=True)


def read_files(sources: Sequence[Source], options: ReadOptions) -> Iterator[Contents]:
    """The contents of each frame and file. A file whose dates are unclear is read last, in the others' date order."""
    for source in sources:
        if not isinstance(source, Path):
            yield read_in_memory(source, options)
    files = find_files(source for source in sources if isinstance(source, Path))
    agreement = _Agreement()
    first_pass = _FilePass(options, can_go_on=len(files) > 1)
    unclear_files = []  # such a file, or the archive that holds one
    for path in files:
        unclear_before = len(first_pass.unclear)
        for contents in first_pass.contents(path):
            agreement.add(contents)
            yield contents
            del contents  # a large file's rows need not be held while the next is read
        if len(first_pass.unclear) > unclear_before:
            unclear_files.append(path)
    second_pass = _FilePass(agreement.with_date_order(options), len(files) > 1, only=first_pass.unclear)
    for path in unclear_files:
        yield from second_pass.contents(path)
