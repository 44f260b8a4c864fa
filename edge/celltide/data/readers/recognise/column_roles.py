"""Recognises what each of a table's columns holds, from its first rows. Nothing here reads the table."""

import itertools
import re
from pathlib import Path

from celltide.data.readers.file_contents import Row
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.parse.kpi_expressions import key
from celltide.data.readers.parse.numbers import is_gap, is_number
from celltide.data.readers.recognise import vocabulary as words
from celltide.data.readers.recognise.header import Layout
from celltide.data.readers.recognise.row_notes import MAX_PERIODS, stated_periods
from celltide.data.readers.recognise.sample import Sample
from celltide.data.readers.recognise.time_columns import find_time
from celltide.errors import listed, quoted


def _alike(names: list[str]) -> bool:
    """They differ only in their numbers, as North1 and North2 do."""
    numbered = all(re.search(r"\d{3}", name) for name in names)  # as in UL001A, whose letters mean nothing
    return len({re.sub(r"\d+", "0", re.sub(r"[A-Z]", "A", name) if numbered else name) for name in names}) == 1


def look_like_cells(names: list[str]) -> bool:
    said = all(re.search(r"(cell|site|sector)([\W_]*\w*\d|[\W_][a-z]$)", name, re.IGNORECASE) for name in names)
    return bool(names) and (said or (len(names) > 1 and _alike(names) and not any(map(words.sounds_like_kpi, names))))


def may_be_cells(names: list[str]) -> bool:
    """Several names of which none sounds like a KPI are likelier places."""
    return look_like_cells(names) or (len(names) > 1 and not any(map(words.sounds_like_kpi, names)))


class _Recogniser(Sample):
    def find_notes(self) -> None:
        """The columns in which the file speaks of its own rows."""
        for column in [column for column in self.free if key(self.header[column]) not in self.options.wanted]:
            name, seen = self.header[column], {key(text) for text in self.samples[column]}
            flag = words.named(words.SUSPECT, name) or words.named(words.RELIABLE, name)
            said = seen <= words.SOUND | words.UNSOUND | (words.YES | words.NO if flag else set())
            if (said and (flag or seen)) or words.named(words.INTEGRITY, name):
                self.layout.quality += self.take([column])
            elif words.named(words.PERIOD, name) and 0 < len(seen) <= MAX_PERIODS and all(map(stated_periods, seen)):
                self.layout.period = self.take([column])[0]

    def numbers(self) -> list[int]:
        asked = self.options.wanted | {key(threshold.name) for threshold in self.options.thresholds}
        return [
            column
            for column in self.free
            if key(name := self.header[column]) in asked
            or (name and self.numeric(column) and not words.named(words.ATTRIBUTE, name))
        ]

    def find_counter(self) -> None:
        """A column that names each row's KPI, as databases export counters."""
        given = [key(part) for name in self.options.cell_column for part in (name, *name.split(","))]
        named = [c for c in self.called(words.COUNTER) if key(self.header[c]) not in (*given, *self.options.wanted)]
        values = [self.header[c] for c in self.numbers() if c not in named and not self.names_cells(c)]
        named.sort(key=self.numeric)  # a name before an id
        stated = [
            n for n in values if words.named(words.VALUE, n) and (self.samples[self.header.index(n)] or not values[1:])
        ]
        if len(stated) == 1 and (len(values) == 1 or (named and not self.numeric(named[0]))):
            self.take(
                [c for c in self.numbers() if self.header[c] in values and self.header[c] not in stated] + named[1:]
            )
            texts = [
                c
                for c in self.free
                if not self.numeric(c) and not self.names_cells(c) and key(self.header[c]) not in given
            ]
            named = named or [
                c for c in texts if 2 * sum(map(words.sounds_like_kpi, self.samples[c])) > len(self.samples[c])
            ]
        elif len(values) == 1 and values[0] == self.layout.melted:
            named = [column for column in named if not self.numeric(column)]
        else:
            wide = self.options.layout == "wide" or (not self.options.layout and may_be_cells(values))
            named = [column for column in named if wide and not self.numeric(column)]
        if named:
            self.layout.counter = self.take(named[:1])[0]

    def names_cells(self, column: int) -> bool:
        return any(
            column in self.naming(pattern)
            for pattern in (*words.CELL, words.SITE, words.PART)
            if words.named(pattern, self.header[column])
        )

    def naming(self, pattern: re.Pattern[str]) -> list[int]:
        """The columns of such a name, but for those that hold a new number at each new time, as `Cell A` may."""

        def changes(column: int) -> bool:
            return all(a[column] != b[column] for a, b in itertools.pairwise(self.body))

        def measures(column: int) -> bool:
            if not self.samples[column] or not all(map(is_number, self.samples[column])):
                return False
            if re.fullmatch(r"cell[ _-]a", key(self.header[column])):
                return True
            stamps = [tuple(row[c] for c in (*self.layout.time, *self.layout.parts.values())) for row in self.body]
            in_order = (
                len(stamps) > 1
                and len(set(stamps)) == len(stamps)
                and (len(stamps) < 20 or stamps[:20] == sorted(stamps[:20]))
            )
            return in_order and pattern not in words.CELL[:3] and changes(column)

        return [column for column in self.called(pattern) if not measures(column)]

    def find_cell(self) -> None:
        layout = self.layout
        if self.options.layout == "wide" or self.options.cell_column == ("none",):
            return
        if self.options.cell_column:
            layout.keys = self.take(self.given(self.options.cell_column, "--cell-column"))
            self.take([column for pattern in (*words.CELL, words.SITE, words.PART) for column in self.called(pattern)])
            return
        cells = [column for pattern in words.CELL for column in self.take(self.naming(pattern))]
        if len(cells) > 1 and words.squeezed(self.header[cells[-1]]) == "id":
            cells.pop()  # a row's number
        places = self.take(self.naming(words.SITE) + self.naming(words.PART))
        layout.keys, layout.main_key = sorted(cells + places), cells[0] if cells else None
        if not layout.keys:
            self.guess_cell()

    def guess_cell(self) -> None:
        """With no column of a known name, it is the text that every row has and that varies most."""
        texts = [
            column
            for column in self.free
            if (name := self.header[column])
            and not self.numeric(column)
            and not any(is_gap(row[column]) for row in self.body[:50])
            if not words.sounds_like_kpi(name) and not words.named(words.ATTRIBUTE, name)
        ]
        best = max(texts, key=lambda column: len(self.samples[column]), default=None)
        if best is None:
            return
        constant = len(self.samples[best]) == 1
        if not constant or (
            len(texts) == 1 and (self.options.layout or not may_be_cells(self.layout.names(self.numbers())))
        ):
            self.layout.keys, self.layout.keys_guessed = self.take([best]), True

    def is_wide(self) -> bool:
        """With no cell column, the other columns are cells or they are one cell's KPIs."""
        names, options = self.layout.names(self.layout.values), self.options
        if options.layout or options.cell_column:
            return options.layout == "wide"
        if any(key(name) in options.wanted for name in names):
            return False
        cells = [name for name in names if not words.TOTAL.fullmatch(name)]
        like_kpis = sum(map(words.sounds_like_kpi, cells))
        if look_like_cells(cells) and not all(re.fullmatch(r"\d{8,}", name) for name in cells):  # or counters' ids
            return True
        if len(cells) <= 1:
            return not like_kpis and any(char.isdigit() for char in "".join(cells))
        if len(cells) > 20 and like_kpis < len(cells) / 10:
            return True
        if not like_kpis:
            taken = (
                f"{self.path}: {listed(names, 4)} are taken as cells. If they are one cell's KPIs, pass --layout long."
            )
            options.warn_once("layout", taken)
            return True
        if 2 * like_kpis >= len(cells) and not _alike(cells):
            if like_kpis < len(cells):
                taken = f"{self.path}: {listed(names, 4)} are taken as one cell's KPIs."
                options.warn_once("layout", f"{taken} If they are cells, pass --layout wide.")
            return False
        problem = f"{listed(names)} could be cells, or the KPIs of one cell."
        raise self.fail(f"{problem} Pass --layout wide for cells, or --layout long or --kpi for KPIs.")

    def may_hold_readings(self, column: int) -> bool:
        """Whether a user would miss the column, if it were left out."""
        name = self.header[column]
        texts = self.samples[column]
        if not name or words.squeezed(name).startswith("unnamed"):
            return column > 0 and any(map(is_number, texts))  # the first may number the rows
        if self.layout.wide:
            return True
        if words.named(words.ATTRIBUTE, name) or not texts:
            return False
        return words.sounds_like_kpi(name) or any(re.match(r"\W{0,2}\d", text) for text in texts)

    def find_values(self) -> None:
        layout = self.layout
        if layout.keys and "smsin" in map(words.squeezed, self.header):
            layout.summed = bool(self.take(self.called(words.COUNTRY)))
        layout.values = self.numbers()
        if not layout.values:
            others = [
                f"{quoted(self.header[c])} holds {quoted(self.samples[c][0])}" for c in self.free if self.samples[c]
            ]
            found = "; ".join(others[:3]) or f"the columns are {listed(self.header)}"
            raise self.fail(f"a KPI column of numbers is missing: {found}.")
        layout.wide = not layout.keys and self.is_wide()
        if layout.wide:
            if layout.counter is None and any(len(kpi.above) > 1 or kpi.below for kpi in self.options.expressions):
                raise self.fail("the table has a column for each cell, so it holds one KPI, and no sum or ratio.")
            layout.values = [c for c in layout.values if words.squeezed(self.header[c]) not in words.TOTAL_COLUMNS]
            layout.values += [
                c for c in self.free if self.header[c] and any(map(is_number, self.samples[c])) and not self.numeric(c)
            ]
        layout.unseen = [
            c for c in layout.values if not self.samples[c] and key(self.header[c]) not in self.options.wanted
        ]
        layout.passed_over = [column for column in self.free if self.may_hold_readings(column)]
        if not self.options.cell_column:
            layout.labels = [c for c in self.free if c not in layout.values and self.header[c] and self.samples[c]]


def recognise(path: Path, layout: Layout, rows: list[Row], options: ReadOptions) -> Layout:
    """Gives each of the header's columns its role."""
    table = _Recogniser(path, layout, rows, options)
    find_time(table)
    table.find_notes()
    table.find_counter()
    table.find_cell()
    table.find_values()
    return layout
