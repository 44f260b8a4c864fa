"""Trains the starter's weights on simulated counters of every step and kind."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from celltide import _native
from celltide.arrays import Floats
from celltide.data.panel import Panel, spread
from celltide.data.times import DAY, HOUR, MINUTE
from celltide.runtime.manifest import Manifest, Task
from celltide_training.corpus import Corpus
from celltide_training.models.per_cell.slotcast import SlotCast
from celltide_training.network import Batch, Network, Stage
from celltide_training.optimizer import Optimizer
from celltide_training.simulation.network import Scenario, simulate
from celltide_training.windows import Batcher, Cutter, Windows
from celltide_training.workers import Workers

HORIZON = 4
# Each step in minutes, with its share of the batches, its cells and its days.
STEPS = {
    60: (0.34, 4608, 56),
    15: (0.26, 2304, 35),
    1440: (0.12, 6144, 460),
    30: (0.07, 1152, 49),
    10: (0.07, 768, 35),
    5: (0.04, 384, 30),
    **dict.fromkeys((120, 180, 240, 360, 480, 720), (0.012, 768, 63)),
    20: (0.012, 384, 35),
    2: (0.008, 96, 24),
    1: (0.008, 72, 24),
}
ROWS, LEADS, FRESH_EVERY = 128, 8, 12_000  # windows of one step in a batch, which has two such parts
SHORT_SHARE = 0.35  # of windows have only part of their history, as a new deployment does


def starter_manifest(network: Network, step: int) -> Manifest:
    task = Task((), step, _native.extent(step)[1], HORIZON, non_negative=False)
    return replace(network.manifest("starter"), task=task, any_step=True)


class Source:
    """Simulated windows of one step."""

    def __init__(self, network: Network, minutes: int, seed: int) -> None:
        self.manifest = starter_manifest(network, minutes * MINUTE)
        panel = simulate(Scenario(*STEPS[minutes][1:], minutes * MINUTE, seed, mixed=True))
        self.corpus = corpus = Corpus(iter([panel]), raw=True)
        corpus.deviation = self._units(panel)
        self._cutter, self.batch = Cutter(corpus, self.manifest, None), Batcher(network, self.manifest)

    def _units(self, panel: Panel) -> Floats:
        """Between a cell's deviation and its error for repeating yesterday, so that regular cells count too."""
        series, season = panel.series(), self.manifest.task.season
        deviation, error = spread(series)[1], spread(np.abs(series[:, season:] - series[:, :-season]))[0]
        return np.sqrt(deviation * (error + 0.03 * deviation)).astype(np.float32)

    def windows(self, rng: np.random.Generator, rows: int) -> Windows:
        task, corpus, reach = self.manifest.task, self.corpus, self.manifest.max_horizon
        leads = (reach + 1) ** rng.random((rows, LEADS))
        leads[:, 0], leads[:, 1] = rng.integers(1, 3, rows), rng.integers(1, reach + 1, rows)
        firsts = rng.integers(task.window, corpus.grid.steps - reach // 2, rows)
        windows = self._cutter.cut(rng.choice(corpus.varied, rows), firsts, leads.astype(np.int64), 1, rng)
        for row in np.flatnonzero(rng.random(rows) < SHORT_SHARE):
            windows.history[row, : -int(rng.uniform(1.5 * task.season, task.window))] = np.nan
        # A user's clock may be UTC far from Greenwich, and their weekend may fall on other days.
        hours = np.where(rng.random(rows) < 0.6, rng.integers(-12, 13, rows), rng.integers(-2, 3, rows))
        days = rng.integers(7, size=rows) * (rng.random(rows) < 0.25)
        return replace(windows, origin=windows.origin + HOUR * hours * (task.step < DAY) + DAY * days)


def _joined(one: Batch, other: Batch) -> Batch:
    tensors: dict[str, Any] = {
        name: torch.cat([value, getattr(other, name)]) for name, value in vars(one).items() if torch.is_tensor(value)
    }
    tensors["weight"] = tensors["weight"].clamp(max=8)
    return replace(
        one, **tensors, others={name: torch.cat([one.others[name], other.others[name]]) for name in one.others}
    )


def pretrained(steps: int, seed: int = 0) -> SlotCast:
    torch.manual_seed(seed)
    network = SlotCast(Task((), HOUR, _native.extent(HOUR)[1], HORIZON), SlotCast.Settings(starter=False))
    optimizer = Optimizer(network, Stage("pre-training", network, network.loss, steps, 2.5e-3), Workers("cpu"))
    rng, shares = np.random.default_rng(seed), np.array([share for share, *_ in STEPS.values()])
    for step in tqdm(range(steps), "pre-training", mininterval=30):
        if step % FRESH_EVERY == 0:
            sources = [Source(network, minutes, int(rng.integers(1, 1 << 30))) for minutes in STEPS]
        chosen = [sources[index] for index in rng.choice(len(sources), 2, p=shares / shares.sum())]
        optimizer.step(_joined(*(source.batch(source.windows(rng, ROWS)) for source in chosen)), 1, step, step / steps)
    optimizer.swap()
    return network.eval()
