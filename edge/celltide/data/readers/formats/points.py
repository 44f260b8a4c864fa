"""Turns the points of a time-series database into readings. A point is a series, a time, and a value for a field."""

import math
from array import array
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from celltide.arrays import Array, Floats, Ints
from celltide.data.columns import Coded
from celltide.data.readers.assemble.grid import lie_on_a_grid
from celltide.data.readers.assemble.table_readings import samples_in_steps
from celltide.data.readers.file_contents import MAX_NAME, Contents, Readings
from celltide.data.readers.formats.iso_durations import MAX_SECONDS
from celltide.data.readers.formats.measurements import NUMBER, is_needed
from celltide.data.readers.formats.series_names import MEASUREMENT, Series, cell_name, differing_tags, naming_tags
from celltide.data.readers.options import ReadOptions, as_stored
from celltide.data.readers.parse.numbers import is_gap
from celltide.data.readers.parse.stamp_columns import whole_seconds
from celltide.data.readers.recognise import vocabulary
from celltide.data.readers.recognise.influx_columns import NO_STEP_FIELD, STEP_FIELD
from celltide.data.writing import spaced
from celltide.errors import FileError, listed, quoted

MAX_VALUES = 50_000_000  # that are read from one file
MAX_SERIES = 1_000_000
MAX_FIELDS = 200_000
FIRST_SECOND = 631_152_000  # 1990
LAST_SECOND = 4_102_444_800  # 2100; the span is under a factor of 1,000, so a stamp's size tells its unit
_PLAIN_FIELDS = ("value", "gauge", "counter")  # with such a field, the measurement names the KPI
_OVERLAP_SHARE = 0.1  # as in a table, fewer repeated rows than this are a conflict, and make no new cells


def epoch_seconds(stamp: float) -> float | None:
    """A time since 1970 in seconds, or in milli-, micro- or nanoseconds, as seconds. None if it is none of those."""
    for per_second in (1, 10**3, 10**6, 10**9):
        if FIRST_SECOND * per_second <= stamp < LAST_SECOND * per_second:
            return stamp / per_second
    return None


class _Rows(NamedTuple):
    """The values of one KPI."""

    series: Ints
    instants: Floats  # UTC seconds
    values: Floats
    lines: Ints

    def only(self, chosen: Array) -> "_Rows":
        return _Rows(self.series[chosen], self.instants[chosen], self.values[chosen], self.lines[chosen])


class _Field:
    """Collects the values of one KPI."""

    def __init__(self) -> None:
        self.series = array("i")
        self.instants = array("d")
        self.values = array("d")
        self.lines = array("i")
        self.first_word: tuple[str, int] | None = None  # a value that is no number, and its line

    def rows(self) -> _Rows:
        """Of two points with the same series and time, the later one counts, as it does in InfluxDB."""
        rows = _Rows(*map(np.asarray, (self.series, self.instants, self.values, self.lines)))
        rows = rows.only(np.lexsort((rows.instants, rows.series)))
        next_repeats = (np.diff(rows.series) == 0) & (np.diff(rows.instants) == 0)
        return rows.only(np.r_[~next_repeats, True])


def _overlap(rows: _Rows, cell_codes: Ints) -> bool:
    """Whether many rows have the cell and the time of another."""
    _, time = np.unique(rows.instants, return_inverse=True)
    places = cell_codes[rows.series].astype(np.int64) << 32 | time
    return len(places) - len(np.unique(places)) >= _OVERLAP_SHARE * len(places)


class PointCollector:
    """Takes the points of one file or post, and gives them as readings.

    With `is_whole`, further tags may join a cell's name where series would overlap. A post is refused there, as the
    next one may hold other series, and would name the same cell differently.
    """

    def __init__(self, path: Path, options: ReadOptions, is_whole: bool = True) -> None:
        self._path = path
        self._options = options
        self._is_whole = is_whole
        self._series: list[Series] = []
        self._series_lines: list[int] = []
        self._series_codes: dict[Series, int] = {}
        self._fields: dict[str, _Field | None] = {}  # by KPI; None for one that is not wanted
        self._declared_steps: dict[tuple[int, float], float] = {}  # by series and time
        self._value_count = 0

    def code_of(self, measurement: str, tags: dict[str, str], line: int) -> int:
        """The number by which `add` knows a series. A tag with no value counts as missing."""
        pairs = sorted((tag, spaced(value)) for tag, value in tags.items() if value.strip())
        series = Series(spaced(measurement), tuple(pairs))
        if series not in self._series_codes:
            if len(self._series) == MAX_SERIES:
                raise FileError(self._path, f"there are over {MAX_SERIES:,} series. Export fewer at a time.", line)
            self._series_codes[series] = len(self._series)
            self._series.append(series)
            self._series_lines.append(line)
        return self._series_codes[series]

    def _field(self, series: int, name: str, line: int) -> _Field | None:
        if name in _PLAIN_FIELDS:
            name = self._series[series].measurement or name
        if name not in self._fields:
            if len(self._fields) == MAX_FIELDS:
                raise FileError(self._path, f"there are over {MAX_FIELDS:,} different fields.", line)
            self._fields[name] = _Field() if is_needed(name, self._options) else None
        return self._fields[name]

    def add(self, series: int, instant: float, name: str, value: float | str, line: int) -> None:
        """Adds one field's value. Text counts if it spells a number or a gap."""
        if name == STEP_FIELD and not self._series[series].tags:
            self._declare_step(series, instant, value, line)
            return
        field = self._field(series, name, line)
        if field is None:
            return
        if isinstance(value, str):
            if not NUMBER.fullmatch(value.strip()) and not is_gap(value):
                field.first_word = field.first_word or (value, line)
                return
            value = math.nan if is_gap(value) else float(value)
        field.series.append(series)
        field.instants.append(instant)
        field.values.append(value)
        field.lines.append(line)
        self._value_count += 1
        if self._value_count > MAX_VALUES:
            raise FileError(self._path, f"there are over {MAX_VALUES:,} values. Name a --kpi, or split the file.", line)

    def _declare_step(self, series: int, instant: float, value: float | str, line: int) -> None:
        step = float(value) if NUMBER.fullmatch(str(value)) else math.nan
        if not 0 < step <= MAX_SECONDS or step % 1:
            raise FileError(self._path, f"the {STEP_FIELD} {quoted(str(value))} is not a step in whole seconds.", line)
        self._declared_steps[series, instant] = step

    def _numeric_fields(self) -> Iterator[tuple[str, _Rows]]:
        """A field of words or of distributions is no KPI. One that is asked for, or mixes in words, is refused."""
        for name, field in self._fields.items():
            if field is None:
                continue
            if field.first_word:
                text, line = field.first_word
                has_numbers = not np.isnan(field.values).all()
                if self._options.kpi or (has_numbers and "," not in text):
                    fault = "a distribution, not one number" if "," in text else "not a number"
                    raise FileError(self._path, f"{quoted(text)} in {quoted(name)} is {fault}.", line)
            else:
                yield name, field.rows()

    def _naming_tags(self) -> list[list[str]]:
        tags = []
        for series, line in zip(self._series, self._series_lines, strict=True):
            try:
                tags.append(naming_tags(series, self._options))
            except KeyError as error:
                known = listed(dict(series.tags)) or "none"
                problem = f"--cell-column: this series has no tag {quoted(error.args[0])}. Its tags are: {known}."
                raise FileError(self._path, problem, line) from None
        return tags

    def _named(self, tags: list[list[str]]) -> Coded:
        """Each series' cell. One that no tag names is called after its file."""
        file_name = self._path.name.partition(".")[0]
        names = [cell_name(*pair) or file_name for pair in zip(self._series, tags, strict=True)]
        for name, line in zip(names, self._series_lines, strict=True):
            if len(name) > MAX_NAME or "\n" in name or "\r" in name:
                raise FileError(self._path, f"the cell's name is over {MAX_NAME} characters or spans lines.", line)
        return Coded.of(names)

    def _tags_that_part_series(self, fields: dict[str, _Rows]) -> list[list[str]]:
        """Each series' naming tags, with further ones where those would give several series one cell."""
        tags = self._naming_tags()
        cells = self._named(tags)
        if len(cells.texts) == len(cells) or not any(_overlap(rows, cells.codes) for rows in fields.values()):
            return tags
        further = differing_tags(self._series, cells.tolist())
        if self._options.cell_column or not self._is_whole:
            way_out = quoted(",".join(dict.fromkeys([*tags[0], *further])))
            problem = f"series that differ in {listed(further)} have the same cell. Pass --cell-column {way_out}."
            raise FileError(self._path, problem)
        sites = [tag for tag in further if vocabulary.named(vocabulary.SITE, tag)]
        return [list(dict.fromkeys([*sites, *series_tags, *further])) for series_tags in tags]

    def _steps_of(self, rows: _Rows) -> Ints:
        """Each row's step as its point declares it, else as its series last did, else 0."""
        if not self._declared_steps:
            return np.zeros(len(rows.series), np.int64)
        by_series = {series: step for (series, _), step in self._declared_steps.items()}
        points = zip(rows.series.tolist(), rows.instants.tolist(), strict=True)
        return np.array([self._declared_steps.get(point) or by_series.get(point[0], 0) for point in points], np.int64)

    def _readings(self, name: str, rows: _Rows, step: int, cells: Coded) -> Readings:
        options = self._options
        ends = options.stamps == "end" if options.stamps else step > 0  # ranpm stamps the end
        exact, time = np.unique(rows.instants, return_inverse=True)
        used_codes, cell = np.unique(cells.codes[rows.series], return_inverse=True)
        names = [cells.texts[code] for code in used_codes.tolist()]
        times = whole_seconds(exact)
        readings = Readings(name, names, cell, times, time, rows.values, rows.lines, step, ends)
        if step and ends:
            readings = replace(readings, times=times - step, ends=False)
        elif not step and not lie_on_a_grid(exact, options.step):
            samples = replace(readings, times=np.arange(len(exact)))
            readings = samples_in_steps(self._path, samples, exact, None, options)
        return replace(readings, values=as_stored(readings.values, options))

    def _warn_if_step_is_missing(self) -> None:
        has_full_names = any(not series.tags and "=" in series.measurement for series in self._series)
        if has_full_names and not self._declared_steps and not self._options.stamps:
            self._options.warn_once("ranpm", f"{self._path}: {NO_STEP_FIELD}")

    def contents(self, format_name: str) -> Contents:
        """All the points as readings, for each KPI and declared step."""
        fields = dict(self._numeric_fields())
        tags = self._tags_that_part_series(fields)
        cells = self._named(tags)
        self._warn_if_step_is_missing()
        readings = []
        for name, rows in fields.items():
            steps = self._steps_of(rows)
            for step in np.unique(steps).tolist():
                readings.append(self._readings(name, rows.only(steps == step), step, cells))
        used_tags = list(dict.fromkeys(tag for series_tags in tags for tag in series_tags))
        all_tags = {tag for series in self._series for tag, _ in series.tags}
        recognised = {
            "format": format_name,
            "stamps": self._options.stamps or ("end" if self._declared_steps else "start"),
            "cell_columns": used_tags,
            "ignored_columns": sorted(all_tags.difference(used_tags, [MEASUREMENT])),
        }
        return Contents(self._path, readings, set(self._fields), recognised)
