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

Gather = Callable[[Any], list[Any]]  # gives every worker's value


def _outline(contents: Contents) -> Contents:
    """With no rows: only what the workers need to agree on a grid."""
    none, outlines = np.zeros(0, np.int32), dict[tuple[str, int, int], Readings]()
    for own in contents.readings:
        before = outlines.get(key := (own.column, own.period, id(own.times)))
        counted = own.measured() + (before.measured() if before else 0)
        outlines[key] = replace(
            own, cells=[], cell=none, time=none, values=own.values[:0].copy(), lines=None, counted=counted
        )
    return replace(contents, readings=list(outlines.values()))


def read_share(sources: Sequence[Source], options: ReadOptions, gather: Gather) -> Iterator[Panel]:
    """Each worker first reads its part of the files. A cell then goes to one of the workers that have met it."""
    rank, count = options.share
    files = find_files(sources) if count > 1 and all(isinstance(source, Path) for source in sources) else []
    if len(files) < 2 * count:
        return read_pieces(sources, options)
    options = replace(options, share=(0, 1))
    store, rosters = Store(options, may_spill=True), dict[frozenset[str], list[Contents]]()

    def contents() -> Iterator[Contents]:
        for own in read_files(files[len(files) * rank // count : len(files) * (rank + 1) // count], options):
            rosters.setdefault(frozenset(cell for part in own.readings for cell in part.cells), []).append(
                _outline(own)
            )
            yield own
        every = gather(rosters)
        met = [frozenset[str]().union(*theirs) for theirs in every]
        mine = {
            cell
            for cell in met[rank]
            if (who := [w for w in range(count) if cell in met[w]])[zlib.crc32(cell.encode()) % len(who)] == rank
        }
        store.keep_only(mine)
        others = [
            (cells.isdisjoint(mine), own)
            for worker, theirs in enumerate(every)
            if worker != rank
            for cells, own in theirs.items()
        ]
        yield from (outline for foreign, own in others if foreign for outline in own)
        yield from read_files([outline.path for foreign, own in others if not foreign for outline in own], options)

    return panels(contents(), sources, options, True, store)
