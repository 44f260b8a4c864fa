"""Cuts windows from a corpus as they are needed, and turns them into batches."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from celltide.arrays import Array, Floats, Ints
from celltide.runtime.idle_windows import longest_run, thresholds, window_index
from celltide.runtime.manifest import Manifest
from celltide.runtime.neighbours import NeighbourFeed
from celltide.runtime.plan import open_core
from celltide.runtime.window import recently_measured
from celltide_training.corpus import Corpus
from celltide_training.network import TARGET_LIMIT, Batch, Network

GAPPY_SHARE = 0.06  # of training windows get a very short history, and as many a gap near the origin
LEADS = 6  # steps ahead within its horizon, for each window of a stepwise model
FAR_LEADS = 2  # and further ones from its whole reach, as it can be asked for those

_OTHER = "other."  # before the stored name of a graph model's table
_LEAST_WEIGHT = 1e-6  # of a measured step after a flat window, so that it still counts as measured


@dataclass(frozen=True)
class Windows:
    """Raw windows, one a row. Each `group` rows share an origin, which makes them one call to an engine."""

    history: Floats  # in local time, with gaps; (rows, window, KPI) where there are several
    origin: Ints  # as the local clock shows it
    leads: Ints  # (rows, steps): how far ahead each true value lies, from 1
    truth: Floats
    deviation: Floats  # (rows, 1): the cell's own, which is the unit of nMAE; 0 for a row that does not count
    below: Floats  # (rows, 1): the idle threshold
    others: dict[str, Array]  # a graph model's tables; neighbours count from the first row of their group
    group: int

    @property
    def series(self) -> Floats:
        """The history of the KPI that is forecast."""
        return self.history[:, :, 0] if self.history.ndim == 3 else self.history

    def rows(self, chosen: slice | Ints) -> "Windows":
        arrays = {name: value[chosen] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        others = {name: table[chosen] for name, table in self.others.items()}
        return Windows(**arrays, others=others, group=self.group)

    def parts(self, rows: int) -> list["Windows"]:
        """Whole groups, about `rows` rows at a time."""
        size = max(rows // self.group, 1) * self.group
        return [self.rows(slice(start, start + size)) for start in range(0, len(self.history), size)]

    def to_arrays(self) -> dict[str, Array]:
        """As a checkpoint stores them."""
        fields = {name: np.atleast_1d(value) for name, value in vars(self).items() if name != "others"}
        return fields | {_OTHER + name: table for name, table in self.others.items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> "Windows":
        others = {name.removeprefix(_OTHER): table for name, table in arrays.items() if name.startswith(_OTHER)}
        fields = {name: arrays[name] for name in ("history", "origin", "leads", "truth", "deviation", "below")}
        return cls(**fields, others=others, group=int(arrays["group"][0]))

    @classmethod
    def joined(cls, parts: Sequence["Windows"]) -> "Windows":
        return cls.from_arrays(_concatenated([part.to_arrays() for part in parts]))


def _concatenated(parts: Sequence[dict[str, Array]]) -> dict[str, Array]:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


class Batcher:
    """Turns windows into what a network reads. The core does that, as it will on the box."""

    def __init__(self, network: Network, manifest: Manifest) -> None:
        self._manifest = manifest
        self._lags = network.lags
        self._core = open_core(replace(manifest.with_task(timezone=None), calibration={}))
        self._pace = None
        if manifest.stepwise:
            *_, pace = self._core.tables(1)
            self._pace = torch.from_numpy(pace)

    def _graph_tables(self, windows: Windows) -> dict[str, Tensor]:
        """With each neighbour as a row of the whole batch."""
        tables = {name: torch.tensor(table) for name, table in windows.others.items()}
        if tables:
            first_row_of_group = torch.arange(len(windows.history)) // windows.group * windows.group
            tables["neighbours"] = tables["neighbours"].long() + first_row_of_group[:, None, None]
        return tables

    def _true_idle_windows(self, windows: Windows) -> Tensor:
        """(rows, 3): the start, the end and the number of each. Empty for a model that forecasts traffic."""
        if not self._manifest.idle:
            return Tensor()
        start, end = longest_run(windows.truth < windows.below)
        return torch.from_numpy(np.stack([start, end, window_index(start, end, self._manifest.task.horizon)], 1))

    def __call__(self, windows: Windows) -> Batch:
        rows = len(windows.history)
        features = self._core.features(windows.history, windows.origin, self._lags, windows.leads, windows.below[:, 0])
        series, clock, facts, context, slots, lead = map(torch.from_numpy, features)
        mean, deviation, gain, zero, floor, readings, _ = facts.split(1, 1)

        others = self._graph_tables(windows)
        if self._pace is not None:
            others |= {"pace": self._pace.expand(rows, -1), "slots": slots, "lead": lead}
        if context.numel():
            others["context"] = context

        target = ((torch.tensor(windows.truth) - mean) * gain).nan_to_num()
        counted = torch.from_numpy(~np.isnan(windows.truth) & (windows.deviation > 0)) & (readings > 0)
        to_cell_units = (deviation / torch.tensor(windows.deviation)).clamp(min=_LEAST_WEIGHT)
        return Batch(
            series=series,
            clock=clock,
            zero=zero,
            mean=mean,
            deviation=deviation,
            others=others,
            target=target.clamp(-TARGET_LIMIT, TARGET_LIMIT),
            weight=torch.where(counted, to_cell_units, 0),
            window=self._true_idle_windows(windows),
            origins=rows // windows.group,
            floor=floor,
        )


class Cutter:
    """Cuts windows and their true values from a corpus. No true value lies at or past the step `end`.

    With a `feed`, which a graph model has, a group is all the cells. Otherwise it is any cells that vary. `firsts`
    are always the indices of windows' first forecast steps.
    """

    def __init__(self, corpus: Corpus, manifest: Manifest, feed: NeighbourFeed | None) -> None:
        self.corpus = corpus
        self.end = corpus.grid.steps
        self._manifest = manifest
        self._task = manifest.task
        self._feed = feed
        self._below = thresholds(manifest.idle, corpus.cells) if manifest.idle else np.zeros(len(corpus.cells), "f")

    def _leads(self, rows: int, rng: np.random.Generator, training: bool) -> Ints:
        """(rows, steps): the whole horizon, or for a stepwise model a sample of it."""
        horizon = self._task.horizon
        leads = np.tile(1 + np.arange(horizon), (rows, 1))
        if not self._manifest.stepwise:
            return leads
        if horizon > LEADS:  # one from each of LEADS equal parts
            places = np.arange(LEADS) + rng.random((rows, LEADS))
            leads = 1 + (places * horizon / LEADS).astype(np.int64)
        if training:
            far_leads = (self._manifest.max_horizon + 1) ** rng.random((rows, FAR_LEADS))
            leads = np.c_[leads, far_leads.astype(np.int64)]
        return leads

    def _make_gaps(self, history: Floats, rng: np.random.Generator) -> None:
        """In place. Lengths and ages are drawn on a logarithmic scale."""
        window = self._task.window
        season = self._task.season
        for row in np.flatnonzero(rng.random(len(history)) < GAPPY_SHARE):
            kept = int(window ** rng.uniform(0.2, 1))
            history[row, :-kept] = np.nan
        for row in np.flatnonzero(rng.random(len(history)) < GAPPY_SHARE):
            end = window + 1 - int((2 * season) ** rng.random())
            length = int(season ** rng.random())
            history[row, end - length : end] = np.nan

    def _graph_tables(self, series: Floats, firsts: Ints, group: int) -> dict[str, Array]:
        """For each origin, the neighbours as they were then, less the silent ones."""
        if not self._feed:
            return {}
        measured = recently_measured(series, self._task.day).reshape(-1, group)
        origins = self.corpus.utc[firsts[::group] - 1].tolist()
        return _concatenated([self._feed.at(origin, heard) for origin, heard in zip(origins, measured, strict=True)])

    def cut(
        self, cells: Ints, firsts: Ints, leads: Ints, group: int, gaps: np.random.Generator | None = None
    ) -> Windows:
        """A window for each of `cells`. With a generator for `gaps`, some get made-up gaps."""
        window = self._task.window
        reach = int(leads.max())
        values = self.corpus.cut(cells, firsts + reach, window + reach)
        truth = np.take_along_axis(values[:, :, 0], window - 1 + leads, 1)
        truth[firsts[:, None] + leads > self.end] = np.nan
        history = values[:, :window]
        if gaps:
            self._make_gaps(history, gaps)
        return Windows(
            history=history[:, :, 0] if history.shape[2] == 1 else history,
            origin=self.corpus.local[firsts - 1],
            leads=leads,
            truth=truth,
            deviation=self.corpus.deviation[cells, None],
            below=self._below[cells, None],
            others=self._graph_tables(history[:, :, 0], firsts, group),
            group=group,
        )

    def at_origins(
        self, firsts: Ints, group: int, rng: np.random.Generator, gaps: bool = False, training: bool = False
    ) -> Windows:
        """At each origin, `group` cells by chance, or all the cells of a graph model."""
        if self._feed:
            group = len(self.corpus.cells)
            cells = np.tile(np.arange(group), len(firsts))
        else:
            cells = np.concatenate([rng.choice(self.corpus.varied, group, replace=False) for _ in firsts])
        leads = self._leads(len(cells), rng, training)
        return self.cut(cells, np.repeat(firsts, group), leads, group, rng if gaps else None)

    def draw(self, rng: np.random.Generator, rows: int, choices: Ints, gaps: bool) -> Windows:
        """Training windows whose first forecast steps are among `choices`.

        A row and the one half a batch from it share their time of day and their steps ahead, so they can be blended.
        """
        if self._feed:
            origins = max(round(2 * rows / len(self.corpus.cells)), 1)
            return self.at_origins(rng.choice(choices, origins), 0, rng, gaps, training=True)
        pairs = (rows + 1) // 2
        start_steps, other_steps = rng.choice(choices, (2, pairs))
        partners = other_steps - (other_steps - start_steps) % self._task.season
        partners = np.where(partners >= choices.min(), partners, start_steps)
        cells = rng.choice(self.corpus.varied, 2 * pairs)
        leads = np.tile(self._leads(pairs, rng, training=True), (2, 1))
        return self.cut(cells, np.r_[start_steps, partners], leads, 1, rng if gaps else None)
