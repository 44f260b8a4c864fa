"""Keeps the tables of --exclude and --groups up to date while the service runs."""

from collections.abc import Collection
from pathlib import Path

from celltide.data.readers.adjustment_tables import read_adjustments
from celltide.data.readers.assemble.adjustments import Adjustments
from celltide.data.readers.options import ReadOptions
from celltide.errors import CelltideError, log


class AdjustmentFiles:
    """Reads the two files again whenever one has changed. One that cannot be read leaves the last tables in force."""

    def __init__(self, options: ReadOptions) -> None:
        self._options = options
        self._version = self._current_version()
        self._tables = read_adjustments(options)

    @property
    def are_given(self) -> bool:
        return self._options.exclude is not None or self._options.groups is not None

    def _current_version(self) -> list[tuple[int, int]]:
        """The time and the size of each file that exists."""
        sources = (self._options.exclude, self._options.groups)
        paths = [Path(source) for source in sources if isinstance(source, str | Path)]
        statuses = [path.stat() for path in paths if path.exists()]
        return [(status.st_mtime_ns, status.st_size) for status in statuses]

    def among(self, cells: Collection[str]) -> Adjustments:
        """The tables as they stand on disk, with the exact names of these cells."""
        version = self._current_version()
        if version != self._version:
            self._version = version
            try:
                self._tables = read_adjustments(self._options)
            except CelltideError as error:
                log.warning("kept the earlier --exclude and --groups: %s", error)
        return self._tables.among(cells, self._options)
