"""Traffic for a made-up network.

A cell's load is a daily shape for its kind, times slow swings that it shares with its site and its neighbours, times
its own noise, plus bursts. Each size is drawn from a wide range, because the starter learns from nothing else. The
ranges were set by comparing the result with public counters, by eye and by the starter's error on them.
"""

from collections.abc import Iterator

import numpy as np

from celltide.arrays import Bools, Floats, Ints
from celltide.data.panel import Panel
from celltide.data.times import DAY, HOUR
from celltide_training.simulation.dice import Dice
from celltide_training.simulation.scenario import SECTORS, SPACING_KM, Scenario
from celltide_training.simulation.variety import Variety

DISTRICT = 768  # cells that are simulated together

# For each kind of cell: the (hour, width in hours, height) of its busy times, and its weekend's level.
KINDS = {
    "business": ([(10.5, 2.0, 1.0), (15.0, 2.3, 1.0), (18.5, 1.8, 0.35)], 0.35),
    "residential": ([(7.8, 1.2, 0.35), (13.0, 3.0, 0.5), (21.0, 2.2, 1.0)], 1.1),
    "leisure": ([(13.0, 2.2, 0.6), (19.0, 2.5, 0.8), (23.0, 1.8, 0.6)], 1.6),
}
_BUSINESS = list(KINDS).index("business")
_LEISURE = list(KINDS).index("leisure")
_SATURDAY = 5
_POINTS_IN_AN_HOUR = 10  # on which a day's shape is drawn
_DAYS_BETWEEN_OUTAGES = 45  # of one cell


class _District:
    """The traffic of cells that are near enough to share their swings. Arrays are (cells, 1) or (cells, time)."""

    def __init__(self, scenario: Scenario, cells: range, positions: Floats) -> None:
        self.rng = np.random.default_rng([scenario.seed, 1, cells.start])
        self.dice = Dice(self.rng, len(cells), scenario.steps, scenario.step)
        self.step = scenario.step
        self.mixed = scenario.mixed
        self.cells = len(cells)
        self.shape = (self.cells, scenario.steps)
        self.site = np.arange(self.cells) // SECTORS

        seconds = scenario.start + scenario.step * np.arange(scenario.steps)
        self.hour = (seconds % DAY + scenario.step / 2) / HOUR  # of each step's middle
        self.day = seconds // DAY - seconds[0] // DAY
        self.days = int(self.day[-1]) + 1
        self.weekday = (seconds // DAY + 3) % 7  # 1970 began on a Thursday

        distance = np.linalg.norm(positions[:, None] - positions, axis=2)
        nearness = np.exp(-((distance / SPACING_KM) ** 2))
        self.sharing = nearness / np.linalg.norm(nearness, axis=1, keepdims=True)  # (cells, cells)

        # Both are 1 for an ordinary cell. `irregularity` scales all that differs from day to day, as the sum of many
        # cells is far more regular than any one. `roughness` scales only what changes within hours, as on a busy cell.
        self.irregularity = np.ones((self.cells, 1))
        self.roughness = np.ones((self.cells, 1))
        if self.mixed:
            self.irregularity = np.where(self.dice.some(0.2), self.dice.between(0.02, 1), 1)
            smooth_share, least_roughness = (0.75, 0.08) if self.step == DAY else (0.5, 0.2)
            self.roughness = np.where(self.dice.some(smooth_share), least_roughness, 1) ** self.dice.evenly(0, 1) ** 0.6

    def between(self, low: float, high: float, log: bool = False) -> Floats:
        """(cells, 1): mostly the site's draw, and a little the cell's own."""
        share = 0.8 * self.rng.random(self.cells)[self.site] + 0.2 * self.rng.random(self.cells)
        if log:
            return low * (high / low) ** share[:, None]
        return low + (high - low) * share[:, None]

    def _kinds(self) -> Ints:
        """(cells,): an index into KINDS, which the cells of a site share."""
        first_kind = self.rng.integers(len(KINDS))
        in_turn = self.rng.random(self.cells) < 0.5
        offsets = np.where(in_turn, self.site, self.rng.integers(9, size=self.cells))
        return (first_kind + offsets)[self.site] % len(KINDS)

    def _daily_shape(self, kind: Ints, hours_later: Floats) -> Floats:
        """The same day over and over: the busy times of the cell's kind, and a little of the other kinds'."""
        hours = np.arange(0, 24, 1 / _POINTS_IN_AN_HOUR)
        shape = np.zeros((self.cells, len(hours)))
        for index, (busy_times, _) in enumerate(KINDS.values()):
            share = np.where(kind == index, 1, 0.35 * self.rng.random(self.cells))[:, None]
            for hour, width, height in busy_times:
                hours_away = (hours - hour - hours_later - self.between(-1, 1) + 12) % 24 - 12
                cell_height = share * height * self.between(0.6, 1.4)
                shape += cell_height * np.exp(-0.5 * (hours_away / width / self.between(0.7, 1.3)) ** 2)
        shape = (shape / shape.max(axis=1, keepdims=True)) ** self.between(0.5, 1.6)
        shape = shape + self.between(0.01, 0.6, log=True)  # the night's load

        # A timetable or a nightly job makes some hours stand out every day.
        habits = self.rng.standard_normal((self.cells, 24)).repeat(_POINTS_IN_AN_HOUR, axis=1)
        habits = habits * self.between(0.01, 0.5, log=True)
        return (shape * np.exp(habits))[:, (self.hour * _POINTS_IN_AN_HOUR).astype(int) % len(hours)]

    def _days_of_rest(self) -> Bools:
        """Weekends, and a site's odd day off. Mixed cells also have holidays of several days."""
        day_off = self.rng.random((self.cells, self.days)) < 0.015
        resting = (self.weekday >= _SATURDAY) | day_off[self.site][:, self.day]
        if self.mixed:
            resting = resting | self.dice.holidays()[:, np.minimum(self.day, self.dice.days - 1)]
        return resting

    def _usual_load(self) -> Floats:
        """Workdays and days of rest, with no noise."""
        kind = self._kinds()
        weekend_levels = np.array([level for _, level in KINDS.values()])
        weekend_level = weekend_levels[kind, None] ** (self.between(0, 1.3) * self.irregularity)
        resting = self._days_of_rest()
        workday = self._daily_shape(kind, self.between(-1, 1))
        weekend_kind = np.where(kind == _BUSINESS, _LEISURE, kind)
        rest_day = (workday + self._daily_shape(weekend_kind, self.between(0, 2))) / 2
        if self.mixed:
            knows_no_weekend = self.rng.random((self.cells, 1)) < 0.25 / np.sqrt(self.irregularity)
            weekend_level = np.where(knows_no_weekend, 1, weekend_level)
            rest_day = np.where(knows_no_weekend, workday, rest_day)
        awake = np.clip(rest_day / rest_day.mean(axis=1, keepdims=True), 0, 1)  # a weekend's nights are as any others
        return np.where(resting, rest_day * weekend_level**awake, workday)

    def _swings(self) -> Floats:
        """A factor: swings of hours and of days, a slow drift, and for some cells one lasting change."""
        size = self.between(0.25, 2.5, log=True)
        swings = 0.15 * self.sharing @ self.dice.swing(self.between(1, 6, log=True))
        swings += self.between(0.02, 0.25, log=True) * self.dice.swing(self.between(0.3, 4, log=True))
        swings += self.between(0.02, 0.2, log=True) * self.dice.swing(self.between(8, 120, log=True))
        drift = self.between(-0.003, 0.008) * (self.day - self.days / 2) * min(1, 100 / self.days)
        change = self.dice.some(0.15) * self.dice.normal(0.35)
        changed = self.day >= self.rng.integers(self.days, size=(self.cells, 1))
        return np.exp(self.irregularity * (np.sqrt(self.roughness) * size * swings + change * changed) + drift)

    def _bursts(self) -> Floats:
        """Sudden rises that fade within about an hour, as shares of the load."""
        chance = self.between(0.03, 3, log=True) * self.step / DAY
        begins = self.rng.random(self.shape) < chance
        by_time = (begins * self.rng.lognormal(-0.7, 0.8, self.shape)).T.copy()
        fading = np.exp(-self.step / HOUR / self.between(0.1, 1.5, log=True)[:, 0])
        for index in range(1, len(by_time)):
            by_time[index] += fading * by_time[index - 1]
        return by_time.T

    def _noise(self, load: Floats) -> Floats:
        """A factor. Few users make a noisy load, the more so at night and over a short step."""
        size = self.irregularity * self.roughness * self.between(0.02, 0.9, log=True) * (900 / self.step) ** 0.2
        relative_load = load / load.mean(axis=1, keepdims=True)
        size = np.minimum(size * relative_load ** -self.between(0, 0.4), 1.5)
        heavy_tailed = self.dice.some(0.5)[self.site]
        lognormal = np.exp(size * self.rng.standard_normal(self.shape))
        return np.where(heavy_tailed, lognormal, self.rng.gamma(size**-2, size**2))

    def _add_outages(self, load: Floats) -> None:
        """A cell that is down reports nothing. Unless the KPIs are mixed, the next sector takes half of its load."""
        steps = load.shape[1]
        for _ in range(self.rng.poisson(load.size * self.step / (_DAYS_BETWEEN_OUTAGES * DAY))):
            cell = int(self.rng.integers(self.cells))
            start = self.rng.integers(1, max(steps, 2))
            length = 1 + int(self.rng.exponential(3 * HOUR) / self.step)
            down = slice(start, min(start + length, steps - 1))
            if not self.mixed:
                next_sector = min(cell // SECTORS * SECTORS + (cell + 1) % SECTORS, self.cells - 1)
                load[next_sector, down] += 0.5 * np.nan_to_num(load[cell, down])
            load[cell, down] = np.nan

    def traffic(self) -> Floats:
        load = self._usual_load()
        load *= self._swings()
        load *= 1 + (self.irregularity * self.roughness) ** 2 * self._bursts()
        load *= self._noise(load)
        often_empty = self.dice.some(0.12)
        load = np.maximum(load - often_empty * self.between(0.2, 0.9) * load.mean(axis=1, keepdims=True), 0)
        load *= self.between(20, 800, log=True)
        if self.mixed:
            load = Variety(self.rng, *self.shape, self.step).applied(load, self.irregularity, self.roughness)
        self._add_outages(load)
        return load


def districts(scenario: Scenario) -> Iterator[Panel]:
    """The network's traffic, a district at a time, so that any number of cells fits in memory."""
    positions = scenario.positions()
    for first in range(0, scenario.cells, DISTRICT):
        cells = range(first, min(first + DISTRICT, scenario.cells))
        traffic = _District(scenario, cells, positions[first : cells.stop]).traffic()
        values = traffic.round(2).astype(np.float32)[:, :, None]
        yield Panel(scenario.names(cells), ("traffic",), values, scenario.start, scenario.step)


def simulate(scenario: Scenario) -> Panel:
    """The whole network's traffic."""
    values = np.concatenate([district.values for district in districts(scenario)])
    return Panel(scenario.names(range(scenario.cells)), ("traffic",), values, scenario.start, scenario.step)
