"""Makes Panels from a store: it picks the KPIs and the grid, makes gaps, resamples and computes the KPIs."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from celltide.arrays import Bools, Floats
from celltide.data.kinds import aggregate_of, differences, kind_by_name, looks_cumulative, recognised_kind
from celltide.data.panel import Panel, reading_at, wild_warning
from celltide.data.readers.assemble.adjustments import Adjustments, GroupSums
from celltide.data.readers.assemble.gap_masks import downtime_masks, threshold_masks
from celltide.data.readers.assemble.grid import Grid, coarser_cells, find_grid, last_trusted
from celltide.data.readers.assemble.markers import MAX_PERCENT, markers
from celltide.data.readers.assemble.merging import Merger
from celltide.data.readers.assemble.resample import announce_aggregate, coarser, on_local_days, resample
from celltide.data.readers.assemble.store import PIECE_CELLS, Block, Store
from celltide.data.readers.file_contents import DOWNTIME, MAX_VALUE
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.parse.kpi_expressions import Expression, key
from celltide.data.times import format_duration
from celltide.errors import CelltideError, listed, log, nearest, quoted

MAX_VALUES = 1 << 30  # in one Panel: 4 GiB
_MAX_RUNNING_TOTAL = 2.0**64  # where a 64-bit counter wraps


class PieceColumns(NamedTuple):
    cells: list[str]
    column: Callable[[str], Floats]  # from a column's key to its (cells, time), on the files' own grid


class _Series(NamedTuple):
    """One KPI of a Panel."""

    values: Floats  # (cells, time)
    kind: str


def _default_kpis(store: Store, options: ReadOptions) -> list[Expression]:
    """Without --kpi, every column is a KPI, but for those that only make gaps. They stay if there is nothing else."""
    names = [name for column, name in store.names.items() if column in store.blocks]
    tested = {key(threshold.name) for threshold in options.thresholds}
    kpi_names = [name for name in names if key(name) not in tested] or names
    if len(kpi_names) < len(names):
        others = listed(name for name in names if name not in kpi_names)
        log.info("%s only makes gaps. To read it as a KPI too, name it with --kpi.", others)
    if options.one_kpi:
        kpi_names = [name for name in kpi_names if key(name) not in DOWNTIME] or kpi_names
    return [Expression(name, name, (name,)) for name in kpi_names]


def _choose_kpis(store: Store, options: ReadOptions) -> list[Expression]:
    if not options.kpi:
        return _default_kpis(store, options)
    return [kpi.resolve(store.blocks, store.known) for kpi in options.expressions]


def _choose_blocks(store: Store, kpis: list[Expression], step: int | None) -> list[Block]:
    """The blocks that the KPIs are computed from. Where jobs report at several steps, --step picks among them."""
    columns = dict.fromkeys(key(term) for kpi in kpis for term in kpi.terms)
    blocks = [block for column in columns for block in store.blocks[column]]
    declared_steps = sorted({block.period for block in blocks} - {0})
    if len(declared_steps) < 2:
        return blocks
    names = listed(kpi.name for kpi in kpis)
    fitting = [declared for declared in declared_steps if step and step % declared == 0]
    if not fitting:
        shown = " and ".join(map(format_duration, declared_steps))
        raise CelltideError(f"{names} is reported at steps of {shown}. Pick one with --step, or fewer with --kpi.")
    chosen = fitting[-1] if fitting[-1] == step else fitting[0]
    log.warning("%s is reported at several steps; only those of %s are read.", names, format_duration(chosen))
    return [block for block in blocks if block.period in (0, chosen)]


def _refuse_mixed_units(store: Store) -> None:
    """Refuses a column that files or sheets give in different base units. Zeros and gaps fit any unit."""
    for column, blocks in store.blocks.items():
        if len({block.unit for block in blocks}) < 2:
            continue
        with_values = [block for block in blocks if block.rows is None or (np.abs(block.rows.values) > 0).any()]
        path_of_unit = {block.unit: block.path for block in with_values}
        if len(path_of_unit) > 1:
            places = " and ".join(f"{unit or 'no unit'} in {path}" for unit, path in path_of_unit.items())
            raise CelltideError(f"{store.names[column]} has {places}. Export them in one unit, or convert them apart.")


def _refuse_unreported_thresholds(store: Store, options: ReadOptions) -> None:
    for threshold in options.thresholds:
        if key(threshold.name) not in store.blocks and not options.optional_gaps:
            problem = f"--gap-when: no cell reports {quoted(threshold.name)}."
            raise CelltideError(f"{problem} {nearest(threshold.name, store.known)}")


def _grid_of(blocks: list[Block], options: ReadOptions) -> Grid:
    until = last_trusted(blocks, options) if options.up_to_origin else None
    grid = find_grid(blocks, options.likely_step or options.step, until)
    return on_local_days(grid, options.timezone)


class Assembler:
    """Makes a Panel of each piece of a store, all on one grid.

    `grid` fixes the grid of the readings. Without it, the stamps of the chosen KPIs give it.
    """

    def __init__(self, store: Store, options: ReadOptions, grid: Grid | None = None) -> None:
        if not store.blocks and store.left_out:
            raise CelltideError(f"no cell matches --cells {listed(options.cells)}. There is: {listed(store.left_out)}.")
        self._store = store
        self._options = options
        self.kpis = _choose_kpis(store, options)
        blocks = _choose_blocks(store, self.kpis, options.step)
        _refuse_mixed_units(store)
        _refuse_unreported_thresholds(store, options)
        self.grid = grid or _grid_of(blocks, options)  # of the readings
        self.result_grid = grid or coarser(self.grid, options.step, options.timezone)  # of the Panels

        self._blocks = set(blocks)
        self._has_compound_kpi = any(len(kpi.terms) > 1 for kpi in self.kpis)  # a sum or a ratio
        self._kinds: dict[str, str] = {}  # by a KPI's name, as the first piece shows them
        self._is_reporting = np.zeros(len(store.cells), bool)  # by a cell's code
        for block in blocks:
            self._is_reporting[block.cells] = True
        self.adjustments = Adjustments()  # a caller sets these, with exact names, before it asks for a Panel

    @property
    def reporting_cells(self) -> list[str]:
        """The cells that report a KPI."""
        return [self._store.cells[code] for code in np.flatnonzero(self._is_reporting).tolist()]

    def pieces(self) -> Iterable[int | None]:
        """The pieces to ask for. A group may have cells in any of the store's pieces, so groups come as one."""
        return self._store.pieces() if self.adjustments.groups is None else [None]

    def panel(self, piece: int | None) -> Panel:
        """The Panel of one of `pieces`."""
        cells, column = self.columns(piece)

        def checked_column(name: str) -> Floats:
            values = column(name)
            self._warn_of_coarser_cells(name, values, cells)
            self._warn_of_running_total(name, values)
            return values

        return self.compute(cells, checked_column, self.result_grid)

    def columns(self, piece: int | None) -> PieceColumns:
        """The cells or the groups of a piece, in the order of their names, and a function that gives their columns."""
        groups = self.adjustments.groups
        if groups is None:
            return self._cell_columns(piece)
        return PieceColumns(list(groups), functools.partial(self._group_column, groups))

    def _group_column(self, groups: dict[str, list[str]], name: str) -> Floats:
        sums = GroupSums(groups, self.grid.steps)
        aggregate = "sum"
        for piece in self._store.pieces():
            cells, column = self._cell_columns(piece)
            if cells:
                values = column(name)
                aggregate = self._aggregate_over_cells(name, values, cells)
                sums.add(cells, values)
        warning = sums.partial_steps_warning()
        if warning:
            self._options.warn_once("partial groups", warning)
        combined = sums.result(aggregate)
        self.adjustments.exclude(combined, list(groups), self.grid)
        return combined

    def _aggregate_over_cells(self, name: str, values: Floats, cells: list[str]) -> str:
        """Whether a group takes a column's sum or its mean. The terms of a ratio are summed, as with --step.

        A percentage that cannot be right is dropped from `values` here, as a mean would hide it.
        """
        aggregates = set()
        for kpi in self.kpis:
            if name not in map(key, kpi.terms):
                continue
            kind = "amount" if kpi.below else self._kind(kpi, values)
            if kind == "percent":
                self._drop(values, values > MAX_PERCENT, cells)
            if aggregate_of(kind) == "mean":
                notice = f"{kpi.name} is a {kind}, so --groups takes its mean. --kind amount gives the sum."
                self._options.inform_once(notice, notice)
            aggregates.add(aggregate_of(kind))
        if len(aggregates) > 1:
            problem = f"--groups would sum {self._store.names[name]} for one KPI, and average it for another."
            raise CelltideError(f"{problem} Read them apart, with --kpi.")
        return aggregates.pop()

    def _cell_columns(self, piece: int | None) -> PieceColumns:
        store = self._store
        merger = Merger(store, self._options, piece, self._cell_codes(piece))
        down = downtime_masks(store, merger, self.grid)
        tested = threshold_masks(store, merger, self.grid, self._options.thresholds)

        def column(name: str) -> Floats:
            blocks = [block for block in store.blocks[name] if block in self._blocks]
            values = merger.merge(name, blocks, self.grid)
            self._drop_impossible(name, values, merger.cells)
            is_differenced = store.kinds.get(name) == "cumulative"  # as a Panel's values are
            if self._options.kind == "cumulative" and not is_differenced:
                values = differences(values)
            masks = tested if name in DOWNTIME else down + tested
            for mask in masks:
                values[mask] = np.nan
            self.adjustments.exclude(values, merger.cells, self.grid)
            return values.astype(np.float32, copy=False)

        return PieceColumns(merger.cells, column)

    def compute(self, cells: Sequence[str], column: Callable[[str], Floats], coarse: Grid) -> Panel:
        """The Panel of the KPIs on the `coarse` grid, from what `columns` gives."""
        series = [self._compute_kpi(kpi, cells, column, coarse) for kpi in self.kpis]
        layers = [kpi.values for kpi in series]
        values = layers[0][:, :, None] if len(layers) == 1 else np.stack(layers, axis=2)  # a single KPI is not copied
        return Panel(
            cells=tuple(cells),
            kpis=tuple(kpi.name for kpi in self.kpis),
            values=values,
            first=coarse.first,
            period=coarse.period,
            timezone=self._options.timezone,
            source_period=self.grid.period if self.grid.period != coarse.period else None,
            kinds=tuple(kpi.kind for kpi in series),
        )

    def _compute_kpi(
        self, kpi: Expression, cells: Sequence[str], column: Callable[[str], Floats], coarse: Grid
    ) -> _Series:
        """A ratio is of its resampled sums, so that a busy step counts for more. A maximum is of the KPI itself."""
        fine = self.grid
        is_resampled = fine != coarse
        term = functools.cache(column)
        values = kpi.evaluate(term)
        kind = self._kind(kpi, values)
        aggregate = self._options.aggregate or aggregate_of(kind)
        if kind == "percent":
            self._drop(values, values > MAX_PERCENT, cells)
            if is_resampled and aggregate == "sum" and not kpi.below:
                kind = "amount"  # a sum of percentages may pass 100
        if is_resampled and kpi.below and aggregate != "max":
            return _Series(kpi.evaluate(lambda name: resample(term(name), fine, coarse, "sum")), kind)
        return _Series(resample(values, fine, coarse, aggregate), kind)

    def _cell_codes(self, piece: int | None) -> list[int]:
        """The piece's cells that report a KPI, in the order of their names."""
        codes = np.flatnonzero(self._is_reporting)
        if piece is not None:
            codes = codes[codes // PIECE_CELLS == piece]
        if len(codes) * self.grid.steps * max(len(self.kpis), 1) > MAX_VALUES:
            size = f"{len(codes):,} cells × {self.grid.steps:,} steps × {len(self.kpis):,} KPIs"
            raise CelltideError(f"{size} is over {MAX_VALUES:,} values. Read less with --kpi or --cells.")
        return sorted(codes.tolist(), key=self._store.cells.__getitem__)

    def _kind(self, kpi: Expression, values: Floats) -> str:
        """The KPI's kind. The first piece settles it for all the others."""
        if kpi.name not in self._kinds:
            kind = self._options.kind or recognised_kind(kpi.name, values, self._marked_kind(kpi))
            self._kinds[kpi.name] = kind
            if self.result_grid.period != self.grid.period:
                self._announce_resampling(kpi, kind)
        return self._kinds[kpi.name]

    def _marked_kind(self, kpi: Expression) -> str | None:
        """The kind that a ratio's form shows, or else the one that a file showed."""
        if kpi.below:
            return "percent" if kpi.factor == 100 else "level"
        return self._store.kinds.get(key(kpi.above[0]))

    def _announce_resampling(self, kpi: Expression, kind: str) -> None:
        if not kpi.below:
            announce_aggregate(kpi.name, kind, self._options)
        elif not self._options.aggregate and not self._options.kind:
            log.info("%s is a ratio, so --step sums each of its terms, and then divides.", kpi.name)

    def _combines_readings(self) -> bool:
        """Whether a value of the Panel is made of several readings, by a coarser step, a sum, a ratio or a group."""
        if self.adjustments.groups is not None:
            return True
        return self._options.step not in (None, self.grid.period) or self._has_compound_kpi

    def _drop_impossible(self, name: str, values: Floats, cells: list[str]) -> None:
        """Makes gaps of values that are too large, and of the markers that combining readings would hide."""
        kind = self._options.kind or kind_by_name(self._store.names[name])
        limit = _MAX_RUNNING_TOTAL if kind == "cumulative" else MAX_VALUE
        # The extremes are looked at first, as that needs no copy of the values.
        if values.size and max(np.fmax.reduce(values, axis=None), -np.fmin.reduce(values, axis=None)) > limit:
            self._drop(values, np.abs(values) > limit, cells)
        if kind != "cumulative" and self._combines_readings():
            self._drop(values, markers(values, signed=kind == "level"), cells)

    def _drop(self, values: Floats, is_wild: Bools, cells: Sequence[str]) -> None:
        """Makes gaps of the wild values, with a warning that names the first."""
        rows, slots = np.nonzero(is_wild)
        if len(rows):
            time = self.grid.first + slots[0] * self.grid.period
            first = reading_at(values[rows[0], slots[0]], cells[rows[0]], time)
            self._options.warn_once(first, wild_warning(first, len(rows)))
            values[rows, slots] = np.nan

    def _warn_of_coarser_cells(self, name: str, values: Floats, cells: list[str]) -> None:
        rows = coarser_cells(values)
        if rows:
            names = listed(cells[row] for row in rows)
            cause = f"report {self._store.names[name]} at a longer step than {format_duration(self.grid.period)}"
            log.warning("warning: %s seem to %s for a time. Read them apart, with --cells.", names, cause)

    def _warn_of_running_total(self, name: str, values: Floats) -> None:
        if not self._options.kind and looks_cumulative(values):
            advice = "If it is a running total, pass --kind cumulative."
            self._options.warn_once(f"total {name}", f"{self._store.names[name]} hardly ever falls. {advice}")
