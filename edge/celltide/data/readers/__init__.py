"""Reads any mix of data files and folders into a Panel (docs/data.md)."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from celltide.data.panel import Panel, several_kpis
from celltide.data.readers.assemble.assembler import Assembler
from celltide.data.readers.assemble.store import Store
from celltide.data.readers.assemble.table_times import UnclearDateOrder
from celltide.data.readers.file_contents import Contents
from celltide.data.readers.files import file_kind, find_files, on_disk
from celltide.data.readers.formats.counter_files import read_counters
from celltide.data.readers.formats.text_files import read_text
from celltide.data.readers.in_memory import Source, read_in_memory
from celltide.data.readers.options import ReadOptions
from celltide.errors import CelltideError, FileError, listed, log, quoted


def read_file(path: Path, options: ReadOptions) -> Contents:
    kind = file_kind(path)
    reader: Callable[[Path, ReadOptions], Contents] = read_counters if kind == "counters" else read_text
    if kind == "parquet":
        from celltide.data.readers.formats.parquet import read_parquet as reader
    elif kind == "workbook":
        from celltide.data.readers.formats.workbook import read_workbook as reader
    modified = on_disk(path).stat().st_mtime_ns
    return replace(reader(path, options), modified=modified)


def _skip(error: FileError, options: ReadOptions, others: bool) -> None:
    if not others:
        raise error
    if not options.skip_bad:
        raise CelltideError(f"{error} Pass --skip-bad to go on without this file.") from None
    log.warning("skipped %s", error)


def _check_naming(contents: Contents, seen: dict[frozenset[str], tuple[Path, list[str]]]) -> None:
    """A site or a label joins a cell's name only where it must. That has to be so in all the files or in none."""
    used, *others = (contents.recognised.get(f"{name}_columns", []) for name in ("cell", "spare_cell", "ignored"))
    other, its = seen.setdefault(frozenset(used).union(*others), (contents.path, used))
    if its and used and len(its) != len(used):
        both = f"{other} names cells by {listed(its)}, but {contents.path} by {listed(used)}"
        raise CelltideError(f"{both}. Pass --cell-column {quoted(','.join(used if len(used) > len(its) else its))}.")


def read_files(sources: Sequence[Source], options: ReadOptions) -> Iterator[Contents]:
    """Each file's contents. A file whose dates are unclear takes the order that all the clear ones have."""
    yield from (read_in_memory(source, options) for source in sources if not isinstance(source, Path))
    files, unclear = find_files(source for source in sources if isinstance(source, Path)), []
    orders, namings = set(), dict[frozenset[str], tuple[Path, list[str]]]()
    for path in files:
        try:
            contents = read_file(path, options)
        except UnclearDateOrder:
            unclear.append(path)
        except FileError as error:
            _skip(error, options, len(files) > 1)
        else:
            orders.add(contents.recognised.get("date_order"))
            _check_naming(contents, namings)
            yield contents
            del contents  # a large file's rows need not outlive their turn
    orders.discard(None)
    settled = replace(options, date_order=str(orders.pop())) if len(orders) == 1 else options
    for path in unclear:
        try:
            yield read_file(path, settled)
        except FileError as error:
            _skip(error, options, len(files) > 1 and not isinstance(error, UnclearDateOrder))


def panels(
    files: Iterator[Contents],
    sources: Sequence[Source],
    options: ReadOptions,
    in_pieces: bool,
    store: Store | None = None,
) -> Iterator[Panel]:
    paths = [source if isinstance(source, Path) else type(source).__name__ for source in sources]
    with contextlib.closing(store or Store(options, in_pieces)) as store:
        count = 0
        for contents in files:
            store.add(contents)
            count += 1
            del contents
            if options.one_kpi and not options.kpi:
                others = options.makers_of_gaps
                if len(kpis := [name for column, name in store.names.items() if column not in others]) > 1:
                    raise several_kpis(kpis)
        given = False
        while True:
            if not store.blocks and not store.left_out and not (options.kpi and store.known):
                raise CelltideError(f"there are no measurements in {listed(map(str, paths))}: the data is empty.")
            try:
                assembler = Assembler(store, options)
                for piece in store.pieces():
                    panel = assembler.panel(piece)
                    if panel.cells or piece is None:
                        given = True
                        yield panel
                return
            except FileError as error:
                _skip(error, options, count > 1 and not given)
                store.drop(error.path)


def read_pieces(paths: Sequence[Source], options: ReadOptions) -> Iterator[Panel]:
    """The data as Panels of different cells on one grid: a single one, unless the data is large."""
    return panels(read_files(paths, options), paths, options, in_pieces=True)


def read_panel(paths: Sequence[Source], options: ReadOptions) -> Panel:
    (panel,) = panels(read_files(paths, options), paths, options, in_pieces=False)
    return panel
