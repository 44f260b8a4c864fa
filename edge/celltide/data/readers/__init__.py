"""Reads any mix of data files, folders and frames into a Panel (docs/data.md)."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path

from celltide.data.panel import Panel, several_kpis
from celltide.data.readers.assemble.adjustments import Adjustments
from celltide.data.readers.assemble.assembler import Assembler
from celltide.data.readers.assemble.store import Store
from celltide.data.readers.dispatch import read_file, read_files, skip_or_refuse
from celltide.data.readers.file_contents import Contents
from celltide.data.readers.in_memory import Source
from celltide.data.readers.options import ReadOptions
from celltide.errors import CelltideError, FileError, listed

__all__ = ["panels", "read_file", "read_files", "read_panel", "read_pieces"]


def _refuse_several_kpis(store: Store, options: ReadOptions) -> None:
    kpis = [name for column, name in store.names.items() if column not in options.makers_of_gaps]
    if len(kpis) > 1:
        raise several_kpis(kpis)


def _refuse_empty(store: Store, sources: Sequence[Source], options: ReadOptions) -> None:
    # Where --cells or --kpi turned everything away, the assembler's error says more.
    if store.blocks or store.left_out or (options.kpi and store.known):
        return
    names = [str(source) if isinstance(source, Path) else type(source).__name__ for source in sources]
    raise CelltideError(f"there are no measurements in {listed(names)}: the data is empty.")


def _fill(store: Store, files: Iterator[Contents], options: ReadOptions) -> int:
    """Adds each file to the store, and returns how many there were."""
    file_count = 0
    for contents in files:
        store.add(contents)
        file_count += 1
        del contents  # a large file's rows need not be held while the next is read
        if options.one_kpi and not options.kpi:
            _refuse_several_kpis(store, options)
    return file_count


def _adjustments(options: ReadOptions) -> Adjustments:
    """The tables of --exclude and --groups. A command that has neither starts without their reader."""
    if options.exclude is None and options.groups is None:
        return Adjustments()
    from celltide.data.readers.adjustment_tables import read_adjustments

    return read_adjustments(options)


def _assembled(store: Store, adjustments: Adjustments, options: ReadOptions) -> Iterator[Panel]:
    assembler = Assembler(store, options)
    if adjustments.excluded or adjustments.groups:
        assembler.adjustments = adjustments.among(assembler.reporting_cells, options)
    for piece in assembler.pieces():
        panel = assembler.panel(piece)
        if panel.cells or piece is None:
            yield panel


def panels(
    files: Iterator[Contents],
    sources: Sequence[Source],
    options: ReadOptions,
    in_pieces: bool,
    store: Store | None = None,
) -> Iterator[Panel]:
    """Puts the contents of `files` on one grid. `sources` name the data in messages.

    With `in_pieces`, large data comes as several Panels of different cells.
    """
    adjustments = _adjustments(options)  # first, so that a fault in them shows before the data is read
    with contextlib.closing(store or Store(options, in_pieces)) as store:
        file_count = _fill(store, files, options)
        has_yielded = False
        while True:  # --skip-bad starts again without a file whose fault shows only on the grid
            _refuse_empty(store, sources, options)
            try:
                for panel in _assembled(store, adjustments, options):
                    has_yielded = True
                    yield panel
                return
            except FileError as error:
                skip_or_refuse(error, options, can_go_on=file_count > 1 and not has_yielded)
                store.drop(error.path)


def read_pieces(paths: Sequence[Source], options: ReadOptions) -> Iterator[Panel]:
    """The data as Panels of different cells on one grid: a single one, unless the data is large."""
    return panels(read_files(paths, options), paths, options, in_pieces=True)


def read_panel(paths: Sequence[Source], options: ReadOptions) -> Panel:
    """All the data as one Panel."""
    (panel,) = panels(read_files(paths, options), paths, options, in_pieces=False)
    return panel
