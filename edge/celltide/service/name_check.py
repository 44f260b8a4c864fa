"""Says which of the cells that the flags name are not in the data.

The commands refuse a pattern of --keep-awake that fits no cell. The service goes on, because the cell may yet come,
and because a fleet of boxes may share one list.
"""

from collections.abc import Collection, Sequence

from celltide.errors import listed, log
from celltide.service.cell_patterns import fitting_cells


class NameCheck:
    def __init__(self, awake_patterns: Sequence[str], graph_cells: Collection[str]) -> None:
        self._awake_patterns = list(dict.fromkeys(awake_patterns))
        self._graph_cells = set(graph_cells)
        self._cells: set[str] = set()
        self._missing_graph_cells: set[str] = set()
        self.unmatched_patterns: list[str] = []  # of --keep-awake; none before there is data

    def update(self, cells: set[str]) -> None:
        """Checks the names against the cells in service. A name is logged when it stops fitting, not at each step."""
        if not cells or cells == self._cells:
            return
        self._cells = cells
        self._check_patterns()
        self._check_graph()

    def _check_patterns(self) -> None:
        cells = list(self._cells)
        other_patterns = [pattern for pattern in self._awake_patterns if pattern not in self._cells]
        unmatched = [pattern for pattern in other_patterns if not fitting_cells(pattern, cells)]
        already_logged = set(self.unmatched_patterns)
        news = [pattern for pattern in unmatched if pattern not in already_logged]
        if news:
            names = listed(news, len(news))
            log.warning("warning: --keep-awake: no cell matches %s. If that is a typo, its cell may sleep.", names)
        self.unmatched_patterns = unmatched

    def _check_graph(self) -> None:
        missing = self._graph_cells - self._cells
        news = sorted(missing - self._missing_graph_cells)
        if news:
            log.warning(
                "warning: the graph names cells that the data lacks, which count as unmeasured: %s.", listed(news)
            )
        self._missing_graph_cells = missing
