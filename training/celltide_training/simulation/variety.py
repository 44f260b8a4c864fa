"""What real counters do beyond smooth traffic. The starter learns from nothing else.

Each method changes a share of the cells of a (cells, time) load, so most cells have a few of these traits. One that
gives "a factor" gives an array by which the load is multiplied.
"""

import numpy as np

from celltide.arrays import Floats
from celltide.data.times import DAY, HOUR
from celltide_training.simulation.dice import Dice
from celltide_training.simulation.timetables import counted, timetabled

_TIMETABLED_SHARE = 0.2
_DAYS_IN_A_YEAR = 365
# Shares of the cells whose load becomes another kind of KPI.
_COUNTS, _PERCENTAGES, _SUCCESS_RATES, _POWER_LEVELS = range(4)
_KIND_SHARES = (0.07, 0.07, 0.02, 0.03)


class Variety(Dice):
    @property
    def _days_since_start(self) -> Floats:
        return np.arange(self.steps) * self.step / DAY

    def _by_step(self, by_day: Floats) -> Floats:
        """(cells, time), from the values at each midnight, of which there is one more than there are days."""
        part = self.slot / self.per_day
        return by_day[:, self.day] * (1 - part) + by_day[:, self.day + 1] * part

    def drifting_shape(self) -> Floats:
        """A factor: habits come and go, so an hour that ran high yesterday is likely to do so today."""
        narrow = self.lingering(24, self.between(0.7, 12)).reshape(self.cells, -1)
        broad = sum(np.roll(narrow, shift, axis=1) for shift in range(-2, 3)) / np.sqrt(5)
        narrow_share = self.evenly(0, 1)
        by_hour = np.sqrt(narrow_share) * narrow + np.sqrt(1 - narrow_share) * broad
        hours = np.minimum(np.arange(self.steps) * self.step / HOUR, by_hour.shape[1] - 1.001)
        hour = hours.astype(int)
        drift = by_hour[:, hour] * (1 - hours % 1) + by_hour[:, hour + 1] * (hours % 1)
        return np.exp(drift * self.between(0.02, 0.45) * self.some(0.6))

    def growth(self) -> Floats:
        """A factor: a steady trend, a yearly wave, a slow wander, and sudden changes of level."""
        days = self._days_since_start
        sign = self.rng.choice([1, 1, -1], (self.cells, 1))
        daily_rise = self.between(0.001, 0.03) * sign * min(1, 60 / self.days)
        log_level = daily_rise * self.some(0.3) * (days - self.days / 2)
        yearly_rise = self.between(0.05, 1) * np.where(self.some(0.8), 1, -1) * self.some(0.55)
        log_level += np.log(np.maximum(1 + yearly_rise * days / _DAYS_IN_A_YEAR, 0.2))
        wave = np.sin(2 * np.pi * (days / _DAYS_IN_A_YEAR + self.evenly(0, 1)))
        log_level += self.between(0.02, 0.25) * self.some(0.4) * wave
        wander = self.lingering(1, self.between(5, 200))[:, self.day, 0]
        log_level += self.between(0.03, 0.4) * self.some(0.4) * wander
        for size in (0.3, 0.3, 1.0):
            changed = days >= self.evenly(0, self.days)
            log_level += self.some(0.12) * self.normal(size) * changed
        return np.exp(log_level)

    def random_walk(self) -> Floats:
        """A factor: the level moves a little on most days and a lot on a few, and some cells keep their direction."""
        shocks = self.rng.standard_t(3, (self.cells, self.days + 1)).clip(-12, 12) * self.between(0.005, 0.06)
        momentum = (self.evenly(0, 0.7) * self.some(0.5))[:, 0]
        memory = np.exp(-1 / self.between(8, 300))[:, 0]
        log_level = np.zeros_like(shocks)
        rise = np.zeros(self.cells)
        for day in range(1, self.days + 1):
            rise = momentum * rise + np.sqrt(1 - momentum) * shocks[:, day]
            log_level[:, day] = memory * log_level[:, day - 1] + rise
        return np.exp(self.some(0.5) * self._by_step(log_level))

    def ramps(self) -> Floats:
        """A factor: every month or two the level moves for good, over a few days, as when a tariff changes."""
        begins = self.rng.random((self.cells, self.days + 1)) < 1 / self.between(20, 90)
        changes = begins * self.rng.standard_normal(begins.shape) * self.between(0.05, 0.25)
        target = np.cumsum(changes, axis=1)
        pace = 1 / self.between(1.5, 8)[:, 0]
        log_level = np.zeros_like(target)
        for day in range(1, self.days + 1):
            log_level[:, day] = log_level[:, day - 1] + pace * (target[:, day] - log_level[:, day - 1])
        return np.exp(self.some(0.5 if self.step == DAY else 0.25) * self._by_step(log_level))

    def vacations(self) -> Floats:
        """A factor: people leave or arrive over a few days, stay for a week or so, and return."""
        days = self._days_since_start
        log_level = np.zeros((self.cells, self.steps))
        for _ in range(1 + self.days // 60):
            start = self.evenly(0, self.days)
            end = start + self.between(3, 25)
            travel_days = self.between(0.3, 2.5)
            away = (np.tanh((days - start) / travel_days) - np.tanh((days - end) / travel_days)) / 2
            log_level += self.some(0.3) * (self.normal(0.4) - 0.05) * away
        return np.exp(log_level)

    def restless_spells(self, load: Floats) -> Floats:
        """A factor: for some days or weeks, a cell is noisier than its past suggests."""
        unrest = self.lingering(1, self.between(2, 30))[:, self.day, 0]
        size = np.minimum(np.exp(0.8 * unrest) * self.between(0.01, 0.1), 0.5)
        return np.exp(self.some(0.35) * size * self.rng.standard_normal(load.shape))

    def weekdays(self) -> Floats:
        """A factor: each weekday has a level of its own, and now and then a day or two have another."""
        by_weekday = self.rng.standard_normal((self.cells, 7)) * self.between(0.01, 0.2) * self.some(0.5)
        is_odd = self.rng.random((self.cells, self.days)) < 0.025 * self.some(0.5)
        goes_on = self.rng.random(is_odd.shape) < 0.4
        is_odd |= np.roll(is_odd, 1, axis=1) & goes_on
        by_day = is_odd * self.rng.normal(-0.2, 0.45, is_odd.shape)
        return np.exp(by_weekday[:, self.day % 7] + by_day[:, self.day])

    def flattened(self, load: Floats) -> Floats:
        """Some cells fill up by day, which flattens their peaks and leaves their nights as deep as they were."""
        capacity = np.maximum(load.mean(axis=1, keepdims=True), 1e-9) * self.between(0.5, 2.5)
        return np.where(self.some(0.3), load / np.sqrt(1 + load / capacity), load)

    def _add_scheduled_bursts(self, series: Floats) -> None:
        """To one cell's load, in place."""
        height = series.mean() * self.rng.lognormal(0.4, 0.9)
        reliability = self.rng.uniform(0.7, 1.2)  # the chance that a burst happens on its day
        unsteadiness = self.rng.uniform(0.05, 0.5)  # of its height
        jitter = self.rng.choice([0, 0, 300]) / self.step  # of its time, in steps
        days = np.flatnonzero(np.arange(self.days) % 7 < self.rng.choice([7, 7, 5, 1]))
        bursts_in_a_day = int(self.rng.choice([1, 2, 3, 6, 12]))
        for slot in self.rng.random(bursts_in_a_day) * self.per_day:
            length = self.rng.choice([600, 900, 1800, 3600]) / self.step
            starts = (days * self.per_day + slot + jitter * self.rng.standard_normal(len(days))).astype(int)
            sizes = height * self.rng.lognormal(0, 0.5) * self.rng.lognormal(0, unsteadiness, len(days))
            sizes *= min(length, 1) * (self.rng.random(len(days)) < reliability)
            for offset in range(max(round(length), 1)):
                series[np.clip(starts + offset, 0, self.steps - 1)] += sizes

    def scheduled_bursts(self, load: Floats) -> Floats:
        """Trains, breaks and nightly jobs: sharp, at the same times each day, on workdays, or once a week."""
        load = load.copy()
        for cell in np.flatnonzero(self.some(0.06 if self.step == DAY else 0.22)):
            self._add_scheduled_bursts(load[cell])
        return load

    def with_timetables(self, load: Floats) -> Floats:
        """Replaces some cells by ones that follow a timetable."""
        rows = np.flatnonzero(self.some(_TIMETABLED_SHARE))
        if len(rows):
            chosen = Variety(self.rng, len(rows), self.steps, self.step)
            slow_changes = (chosen.growth() * chosen.vacations() * chosen.weekdays()) ** chosen.between(0.05, 0.8)
            load[rows] = counted(timetabled(chosen) * slow_changes, chosen)
        return load

    def faults(self, load: Floats) -> Floats:
        """Outages that report zeros or a fraction of the load, and lone spikes."""
        cell_days = self.cells * min(self.days, 90)
        for _ in range(self.rng.poisson(cell_days / 70)):
            cell = self.rng.integers(self.cells)
            start = self.rng.integers(self.steps)
            hours = min(self.rng.lognormal(1.6, 1.2), 72)
            load[cell, start : start + 1 + int(hours * HOUR / self.step)] *= self.rng.choice([0, 0, 0, 0.3])
        spikes = self.rng.poisson(cell_days / 90)
        cells = self.rng.integers(self.cells, size=spikes)
        load[cells, self.rng.integers(self.steps, size=spikes)] = load.max(1)[cells] * self.rng.uniform(1, 4, spikes)
        return load

    def kinds(self, load: Floats) -> Floats:
        """Some loads become small counts, percentages that saturate, success rates or levels in dBm."""
        relative = load / np.maximum(load.mean(axis=1, keepdims=True), 1e-9)
        kind = np.digitize(self.rng.random(self.cells), np.cumsum(_KIND_SHARES))

        rows = kind == _COUNTS
        load[rows] = self.rng.poisson(np.minimum(relative[rows] * self.between(0.03, 12)[rows], 1e6))

        rows = kind == _PERCENTAGES
        demand = relative[rows] * self.between(0.15, 1.1)[rows]
        load[rows] = 100 * np.where(self.some(0.5)[rows], np.minimum(demand, 1), np.tanh(demand))

        rows = kind == _SUCCESS_RATES
        load[rows] = np.maximum(100 - relative[rows] * self.between(0.05, 3)[rows], 0)

        rows = kind == _POWER_LEVELS
        load[rows] = 10 * np.log10(self.between(0.1, 5)[rows] + relative[rows]) - self.between(2, 120)[rows]
        return load

    def _night_load(self, load: Floats) -> Floats:
        """The part of the load that stays when people leave. For half of the cells there is none."""
        if self.step == DAY:
            return np.zeros_like(load)
        night_level = np.quantile(load[:, : 14 * self.per_day], 0.08, axis=1, keepdims=True)
        return np.minimum(load, night_level * self.some(0.5))

    def applied(self, load: Floats, calm: Floats, roughness: Floats | float = 1.0) -> Floats:
        """`calm` is 1 for an ordinary cell, and near 0 for one like clockwork. `roughness` scales its fast noise."""
        load = load * (self.drifting_shape() * self.restless_spells(load)) ** (calm * roughness)
        load = self.flattened(load)
        night = self._night_load(load)
        load = night + (load - night) * self.weekdays() ** calm * self.vacations() ** np.sqrt(calm)
        load *= (self.growth() * self.random_walk() * self.ramps()) ** np.sqrt(calm)
        load = self.with_timetables(self.scheduled_bursts(load))
        return self.kinds(self.faults(load))
