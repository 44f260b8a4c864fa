"""Shares a folder among workers, so that each parses only the files that hold its cells."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from celltide.data.panel import Panel
from celltide.data.readers import panels, read_files, read_pieces
from celltide.data.readers.assemble.store import Store
from celltide.data.readers.file_contents import Contents, Readings
from celltide.data.readers.files import find_files
from celltide.data.readers.in_memory import Source
from celltide.data.readers.options import ReadOptions

Gather = Callable[[Any], list[Any]]  # takes this worker's value, and gives every worker's
_Outlines = dict[frozenset[str], list[Contents]]  # the outlines of files, by the cells that each file holds

_MIN_FILES_EACH = 2  # with fewer files for each worker, every worker reads them all


def _outline(contents: Contents) -> Contents:
    """A file's contents with no rows: only the stamps and the counts that the workers need to agree on a grid."""
    no_rows = np.zeros(0, np.int32)
    outlines: dict[tuple[str, int, int], Readings] = {}
    for readings in contents.readings:
        same_stamps = (readings.column, readings.period, id(readings.times))  # as the cells of a wide table have
        counted = readings.measured()
        if same_stamps in outlines:
            counted = counted + outlines[same_stamps].measured()
        no_values = readings.values[:0].copy()
        outlines[same_stamps] = replace(
            readings, cells=[], cell=no_rows, time=no_rows, values=no_values, lines=None, counted=counted
        )
    return replace(contents, readings=list(outlines.values()))


def _file_on_disk(path: Path) -> Path:
    """The file itself, or the archive that holds it."""
    return next((candidate for candidate in (path, *path.parents) if candidate.is_file()), path)


def _cells_of_worker(rank: int, outlines_by_worker: list[_Outlines]) -> set[str]:
    """Each cell goes to one of the workers that have met it, chosen by a hash of its name."""
    cells_met = [frozenset[str]().union(*outlines) for outlines in outlines_by_worker]
    chosen = set()
    for cell in cells_met[rank]:
        candidates = [worker for worker, cells in enumerate(cells_met) if cell in cells]
        if candidates[zlib.crc32(cell.encode()) % len(candidates)] == rank:
            chosen.add(cell)
    return chosen


def _worker_contents(
    files: list[Path], rank: int, store: Store, options: ReadOptions, gather: Gather
) -> Iterator[Contents]:
    """Reads this worker's `files`, then the others' files that hold its cells. Of the rest, it gives outlines."""
    outlines: _Outlines = {}
    for contents in read_files(files, options):
        cells = frozenset(cell for readings in contents.readings for cell in readings.cells)
        outlines.setdefault(cells, []).append(_outline(contents))
        yield contents

    outlines_by_worker = gather(outlines)
    kept_cells = _cells_of_worker(rank, outlines_by_worker)
    store.keep_only(kept_cells)
    further_files: list[Path] = []
    foreign_outlines: list[Contents] = []
    for worker, worker_outlines in enumerate(outlines_by_worker):
        if worker == rank:
            continue
        for cells, file_outlines in worker_outlines.items():
            if cells.isdisjoint(kept_cells):
                foreign_outlines += file_outlines
            else:
                further_files += [_file_on_disk(outline.path) for outline in file_outlines]
    read_again = set(further_files)  # an archive is read whole, so its other files need no outline
    yield from (outline for outline in foreign_outlines if _file_on_disk(outline.path) not in read_again)
    yield from read_files(further_files, options)


def read_share(sources: Sequence[Source], options: ReadOptions, gather: Gather) -> Iterator[Panel]:
    """The Panels of the cells that fall to the worker which `options.share` names. All workers must call it."""
    rank, worker_count = options.share
    are_files = all(isinstance(source, Path) for source in sources)
    if worker_count == 1 or not are_files or options.groups is not None:  # a group needs all its cells in one worker
        return read_pieces(sources, options)
    files = find_files(sources)
    if len(files) < _MIN_FILES_EACH * worker_count:
        return read_pieces(sources, options)
    first = len(files) * rank // worker_count
    last = len(files) * (rank + 1) // worker_count
    options = replace(options, share=(0, 1))  # the cells are shared by who has met them, not by their names alone
    store = Store(options, may_spill=True)
    return panels(_worker_contents(files[first:last], rank, store, options, gather), sources, options, True, store)
