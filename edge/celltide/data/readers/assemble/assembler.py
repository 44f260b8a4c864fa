"""Puts a store's readings on their grid: merges files, makes gaps, resamples and computes the KPIs."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from celltide.arrays import Bools, Floats, Ints
from celltide.data.kinds import aggregate_of, differences, kind_by_name, looks_cumulative, recognised_kind
from celltide.data.panel import Panel, reading_at, wild_warning
from celltide.data.readers.assemble.grid import Grid, coarser_cells, find_grid, last_trusted
from celltide.data.readers.assemble.markers import MAX_PERCENT, markers
from celltide.data.readers.assemble.resample import announce_aggregate, coarser, on_local_days, resample
from celltide.data.readers.assemble.store import PIECE_CELLS, Block, Rows, Store
from celltide.data.readers.file_contents import DOWNTIME, MAX_VALUE
from celltide.data.readers.options import ReadOptions, as_stored
from celltide.data.readers.parse.kpi_expressions import Expression, key
from celltide.data.times import format_duration, format_time
from celltide.errors import CelltideError, FileError, listed, log, nearest, quoted

MAX_VALUES = 1 << 30  # in one Panel: 4 GiB
_LOCAL_OR_KEYED = (
    " If these are local times, pass --timezone. "
    "If another column tells the rows apart, pass --cell-column or --time-column."
)


_LAST_ROW = " If the later row corrects the earlier, pass --on-conflict newest."


class Conflict(CelltideError):
    """Two files give different values for one cell and interval."""


def _one_period(blocks: list[Block], name: str, step: int | None) -> list[Block]:
    """Where jobs report a counter at several periods, --step picks among them."""
    periods = sorted({block.period for block in blocks} - {0})
    if len(periods) < 2:
        return blocks
    fitting = [period for period in periods if step and step % period == 0]
    if not fitting:
        shown = " and ".join(map(format_duration, periods))
        raise CelltideError(f"{name} is reported at steps of {shown}. Pick one with --step, or fewer with --kpi.")
    chosen = step if step in fitting else fitting[0]
    log.warning("%s is reported at several steps; only those of %s are read.", name, format_duration(chosen or 0))
    return [block for block in blocks if block.period in (0, chosen)]


class Assembler:
    """`grid` fixes the grid; without it, the chosen KPIs' own stamps give it."""

    def __init__(self, store: Store, options: ReadOptions, grid: Grid | None = None) -> None:
        self._store, self._options = store, options
        if not store.blocks and store.left_out:
            raise CelltideError(f"no cell matches --cells {listed(options.cells)}. There is: {listed(store.left_out)}.")
        every = [Expression(name, name, (name,)) for column, name in store.names.items() if column in store.blocks]
        unasked = [kpi for kpi in every if all(key(kpi.name) != key(t.name) for t in options.thresholds)] or every
        if not options.kpi and len(unasked) < len(every):
            others = listed(kpi.name for kpi in every if kpi not in unasked)
            log.info("%s only makes gaps. To read it as a KPI too, name it with --kpi.", others)
        if options.one_kpi:
            unasked = [kpi for kpi in unasked if key(kpi.name) not in DOWNTIME] or unasked
        self.kpis = [kpi.resolve(store.blocks, store.known) for kpi in options.expressions] or unasked
        columns = list(dict.fromkeys(key(term) for kpi in self.kpis for term in (*kpi.above, *kpi.below)))
        name = listed(kpi.name for kpi in self.kpis)
        self._chosen = _one_period([b for column in columns for b in store.blocks[column]], name, options.step)
        self._columns, self._kept = columns, set(self._chosen)
        for threshold in options.thresholds:
            if key(threshold.name) not in store.blocks and not options.optional_gaps:
                problem = f"--gap-when: no cell reports {quoted(threshold.name)}."
                raise CelltideError(f"{problem} {nearest(threshold.name, store.known)}")
        until = last_trusted(self._chosen, options) if options.up_to_origin and not grid else None
        self.grid = grid or find_grid(self._chosen, options.likely_step or options.step, until)
        self.grid = grid or on_local_days(self.grid, options.timezone)
        self._kinds: dict[str, str] = {}  # as the first piece shows them
        self.result_grid = self.grid if grid else coarser(self.grid, options.step, options.timezone)
        self._reporting = np.zeros(len(store.cells), bool)
        for block in self._chosen:
            self._reporting[block.cells] = True

    def columns(self, piece: int | None) -> tuple[list[str], Callable[[str], Floats]]:
        """The cells of a piece, and a function that gives a column of them on the files' own grid."""
        store, codes = self._store, np.flatnonzero(self._reporting)
        codes = codes if piece is None else codes[codes // PIECE_CELLS == piece]
        order = sorted(codes.tolist(), key=store.cells.__getitem__)
        if len(order) * self.grid.steps * max(len(self.kpis), 1) > MAX_VALUES:
            size = f"{len(order):,} cells × {self.grid.steps:,} steps × {len(self.kpis):,} KPIs"
            raise CelltideError(f"{size} is over {MAX_VALUES:,} values. Read less with --kpi or --cells.")
        row = np.full(len(store.cells), -1, np.int64)
        row[order] = np.arange(len(order))
        cells = [store.cells[code] for code in order]

        def merged(column: str, blocks: Sequence[Block], grid: Grid) -> Floats:
            return self._merge(column, blocks, grid, row, cells, piece)

        combined = self._options.step not in (None, self.grid.period) or any(k.above[1:] or k.below for k in self.kpis)
        down, asleep = self._down(merged), self._gaps(merged)

        def column(name: str) -> Floats:
            values = merged(name, [block for block in store.blocks[name] if block in self._kept], self.grid)
            self._drop_impossible(name, values, cells, combined)
            if (
                self._options.kind == "cumulative" and store.kinds.get(name) != "cumulative"
            ):  # a Panel's are taken already
                values = differences(values)
            for mask in asleep if name in DOWNTIME else down + asleep:
                values[mask] = np.nan
            return values.astype(np.float32, copy=False)

        return cells, column

    def panel(self, piece: int | None) -> Panel:
        cells, column = self.columns(piece)

        def checked(name: str) -> Floats:
            if coarse := coarser_cells(values := column(name)):
                cause = f"report {self._store.names[name]} at a longer step than {format_duration(self.grid.period)}"
                log.warning(
                    "warning: %s seem to %s for a time. Read them apart, with --cells.",
                    listed(cells[row] for row in coarse),
                    cause,
                )
            if not self._options.kind and looks_cumulative(values):
                advice = "If it is a running total, pass --kind cumulative."
                self._options.warn_once(f"total {name}", f"{self._store.names[name]} hardly ever falls. {advice}")
            return values

        return self.compute(cells, checked, self.result_grid)

    def _drop(self, values: Floats, wild: Bools, cells: Sequence[str]) -> None:
        rows, steps = np.nonzero(wild)
        if len(rows):
            first = reading_at(values[rows[0], steps[0]], cells[rows[0]], self.grid.first + steps[0] * self.grid.period)
            self._options.warn_once(first, wild_warning(first, len(rows)))
            values[rows, steps] = np.nan

    def _drop_impossible(self, name: str, values: Floats, cells: list[str], combined: bool) -> None:
        kind = self._options.kind or kind_by_name(self._store.names[name])
        limit = 2.0**64 if kind == "cumulative" else MAX_VALUE
        if values.size and max(np.fmax.reduce(values, axis=None), -np.fmin.reduce(values, axis=None)) > limit:
            self._drop(values, np.abs(values) > limit, cells)
        if combined and kind != "cumulative":
            self._drop(values, markers(values, signed=kind == "level"), cells)

    def _kind(self, kpi: Expression, values: Floats) -> str:
        if kpi.name not in self._kinds:
            by_form = ("percent" if kpi.factor == 100 else "level") if kpi.below else None
            marked = by_form or self._store.kinds.get(key(kpi.above[0]))
            kind = self._kinds[kpi.name] = self._options.kind or recognised_kind(kpi.name, values, marked)
            if self.result_grid.period != self.grid.period:
                if not kpi.below:
                    announce_aggregate(kpi.name, kind, self._options)
                elif not self._options.aggregate and not self._options.kind:
                    log.info("%s is a ratio, so --step sums each of its terms, and then divides.", kpi.name)
        return self._kinds[kpi.name]

    def compute(self, cells: Sequence[str], column: Callable[[str], Floats], coarse: Grid) -> Panel:
        """A ratio is of its resampled sums, so that a busy step counts for more. A maximum is of the KPI itself."""
        series, kinds, fine = [], [], self.grid
        for kpi in self.kpis:
            terms = functools.cache(column)
            kinds.append(self._kind(kpi, own := kpi.evaluate(terms)))
            how = self._options.aggregate or aggregate_of(kinds[-1])
            if kinds[-1] == "percent":
                self._drop(own, own > MAX_PERCENT, cells)
                kinds[-1] = "amount" if how == "sum" and fine != coarse and not kpi.below else "percent"
            if kpi.below and how != "max" and fine != coarse:
                series.append(kpi.evaluate(lambda name: resample(terms(name), fine, coarse, "sum")))  # noqa: B023
            else:
                series.append(resample(own, fine, coarse, how))
        values = series[0][:, :, None] if len(series) == 1 else np.stack(series, axis=2)
        source, names = fine.period if fine.period != coarse.period else None, tuple(kpi.name for kpi in self.kpis)
        return Panel(
            tuple(cells), names, values, coarse.first, coarse.period, self._options.timezone, source, tuple(kinds)
        )

    def _merge(
        self, column: str, blocks: Sequence[Block], grid: Grid, row: Ints, cells: list[str], piece: int | None
    ) -> Floats:
        """Oldest file first. A gap says nothing, so it neither conflicts with a value nor erases one."""
        table = np.full(len(cells) * grid.steps, np.nan, as_stored(np.zeros(0), self._options).dtype)
        blocks = sorted(blocks, key=lambda block: (block.modified, block.path))

        def places(block: Block, rows: Rows) -> tuple[Ints, Floats, Bools]:
            cell, time, values, _ = rows
            slots = grid.slots(block)
            place = (row * grid.steps)[cell]
            used = ~np.isnan(values) & (place >= 0)
            if slots.min() < 0 or slots.max() >= grid.steps:
                used &= ((slots >= 0) & (slots < grid.steps))[time]
            place += slots[time]
            return (place, values, used) if used.all() else (place[used], values[used], used)

        for index, block in enumerate(blocks):
            if (rows := self._store.rows(block, piece)) is None:
                continue
            place, values, used = places(block, rows)
            clash = np.zeros(0, bool)
            if index and self._options.on_conflict == "error":
                old = table[place]
                clash = (old != values) & ~np.isnan(old)
            if not clash.any():
                table[place] = values
                clash = table[place] != values
            if not clash.any() or self._options.on_conflict == "newest":  # of a file's rows, the last has won
                continue
            at = int(clash.argmax())
            spot, rows_at = int(place[at]), np.flatnonzero(used)[place == place[at]]
            lines = (rows_at + 1 if rows[3] is None else rows[3][rows_at]).tolist()
            when, cell = format_time(grid.first + spot % grid.steps * grid.period), cells[spot // grid.steps]
            both = f"{self._store.names[column]} is {values[at]:g} and {table[spot]:g}"
            if len(set(values[place == spot].tolist())) > 1:
                hint = "" if block.period or self._options.timezone else _LOCAL_OR_KEYED
                problem = f"{when} appears twice for cell {cell}, with conflicting values: {both}"
                raise FileError(block.path, f"{problem} (first on line {min(lines)}).{hint}{_LAST_ROW}", max(lines))
            earlier = (
                b for b in blocks[:index] if (r := self._store.rows(b, piece)) and (places(b, r)[0] == spot).any()
            )
            other, advice = next(earlier).path, "Pass --on-conflict newest to let the file modified last win."
            advice = "If its sheets hold different KPIs, pick one with --sheet." if other == block.path else advice
            raise Conflict(
                f"{block.path}:{lines[0]}: conflicts with {other}: {both} for cell {cell} at {when}. {advice}"
            )
        return table.reshape(len(cells), grid.steps)

    def _on_own_grids(self, columns: Sequence[str]) -> list[tuple[Grid, dict[str, list[Block]]]]:
        """A counter that makes gaps may have another step than the KPI, and never widens the KPI's grid."""
        grids = []
        for period in {block.period for column in columns for block in self._store.blocks.get(column, ())}:
            own = {c: [b for b in self._store.blocks.get(c, ()) if b.period == period] for c in columns}
            grid = self.grid
            if period and period != grid.period:
                phase = find_grid([next(block for blocks in own.values() for block in blocks)]).first % period
                first = (grid.first - phase) // period * period + phase
                grid = Grid(first, period, -((first - grid.first - grid.steps * grid.period) // period))
            grids.append((grid, own))
        return grids

    def _overlap(self, flags: Bools, grid: Grid) -> Bools:
        """The KPI's steps that overlap a flagged step of `grid`."""
        if grid == self.grid:
            return flags
        starts = self.grid.first + self.grid.period * np.arange(self.grid.steps) - grid.first
        counts = np.pad(np.cumsum(flags, axis=1, dtype=np.int32), ((0, 0), (1, 0)))
        return counts[:, -(-(starts + self.grid.period) // grid.period)] > counts[:, starts // grid.period]

    def _down(self, merged: Callable[[str, Sequence[Block], Grid], Floats]) -> list[Bools]:
        masks = []
        for grid, own in self._on_own_grids(DOWNTIME):
            if any(block.period for blocks in own.values() for block in blocks):
                seconds = functools.reduce(np.add, (np.nan_to_num(merged(c, own[c], grid)) for c in own if own[c]))
                masks.append(self._overlap(seconds >= grid.period, grid))
        return masks

    def _gaps(self, merged: Callable[[str, Sequence[Block], Grid], Floats]) -> list[Bools]:
        return [
            self._overlap(threshold.met(merged(column, own[column], grid)), grid)
            for threshold in self._options.thresholds
            for column in [key(threshold.name)]
            for grid, own in self._on_own_grids([column])
        ]
