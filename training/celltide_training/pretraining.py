"""Trains the starter's weights on simulated counters of every step and kind."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from tqdm import tqdm

from celltide import _native
from celltide.arrays import Floats, Ints
from celltide.data.panel import Panel, spread
from celltide.data.times import DAY, HOUR, MINUTE
from celltide.runtime.manifest import Manifest, Task
from celltide_training.corpus import Corpus
from celltide_training.disturbances import GAPS, LEVEL_CHANGES, SHORT_HISTORIES, begin_events, disturb
from celltide_training.models.per_cell.slotcast import SlotCast
from celltide_training.muon import Muon
from celltide_training.network import Batch, Network
from celltide_training.simulation.network import simulate
from celltide_training.simulation.scenario import Scenario
from celltide_training.windows import Batcher, Cutter, Windows

HORIZON = 4  # steps that the starter gives unasked
HOURLY_TASK = Task((), HOUR, _native.extent(HOUR)[1], HORIZON)


class Supply(NamedTuple):
    """How much is simulated at one step."""

    share: float  # of the batches
    cells: int
    days: int


# By the step in minutes. Counters come mostly by the hour, by the quarter hour and by the day.
STEPS = {
    60: Supply(0.36, 6144, 56),
    15: Supply(0.22, 2304, 35),
    1440: Supply(0.14, 6144, 560),
    30: Supply(0.07, 1152, 49),
    10: Supply(0.07, 768, 35),
    5: Supply(0.04, 384, 30),
    **dict.fromkeys((120, 180, 240, 360, 480, 720), Supply(0.012, 768, 63)),
    20: Supply(0.012, 384, 35),
    2: Supply(0.008, 96, 24),
    1: Supply(0.008, 72, 24),
}
ROWS = 128  # windows of one step in a batch, which has two such parts
LEADS = 8  # steps ahead for each window
FRESH_EVERY = 10_000  # batches, after which new cells are simulated

_LEARNING_RATE = 3e-3
_WARM_UP = 0.01  # the share of the steps over which the rate rises
_COOL_DOWN = 0.7  # and that over which it falls to nothing
_AVERAGE_MEMORY = 0.999  # of the running average of the weights, which is the result
_LEAST_NAIVE_ERROR = 0.03  # deviations; it bounds the weight of a cell that repeats itself
_MOST_WEIGHT = 8  # of a window whose deviation is far above its cell's unit
_USUAL_DAILY_HORIZON = 28
_FOREIGN_CLOCK_SHARE = 0.3  # of windows, whose clock may be any number of hours from their local time


def starter_manifest(network: Network, step: int) -> Manifest:
    task = Task((), step, _native.extent(step)[1], HORIZON, non_negative=False)
    return replace(network.manifest("starter"), task=task, any_step=True)


class Source:
    """Simulated windows of one step."""

    def __init__(self, network: Network, minutes: int, seed: int) -> None:
        self.manifest = starter_manifest(network, minutes * MINUTE)
        supply = STEPS[minutes]
        panel = simulate(Scenario(supply.cells, supply.days, minutes * MINUTE, seed, mixed=True))
        self.corpus = Corpus(iter([panel]), raw=True)
        self.corpus.deviation = self._units(panel)
        self._batcher = Batcher(network, self.manifest)
        self._cutter = Cutter(self.corpus, self.manifest, None)

    def _naive_errors(self, series: Floats) -> Tensor:
        """(rows, 1): the mean error of repeating yesterday. NaN with under a day of readings."""
        season = self.manifest.task.season
        changes = np.abs(series[:, season:] - series[:, :-season])
        return torch.from_numpy(changes).nanmean(1, keepdim=True)

    def _units(self, panel: Panel) -> Floats:
        """Each cell's unit of error, from its whole series."""
        _, deviation = spread(panel.series())
        naive_error = self._naive_errors(panel.series()).numpy()[:, 0]
        return np.sqrt(deviation * (naive_error + _LEAST_NAIVE_ERROR * deviation)).astype(np.float32)

    def batch(self, windows: Windows) -> Batch:
        """What the network reads, and the weight of each error.

        A unit of error lies between a deviation and the error of repeating yesterday; in deviations alone, regular
        cells would hardly count. It is the geometric mean of the cell's unit and the window's own. On real counters,
        the cell's alone gave a new cell too narrow a band, and the window's alone followed growth too far.
        """
        batch = self._batcher(windows)
        naive_error = (self._naive_errors(windows.history) / batch.deviation).nan_to_num(1)
        by_window = (naive_error + _LEAST_NAIVE_ERROR).rsqrt()
        by_cell = batch.weight.clamp(max=_MOST_WEIGHT)
        return replace(batch, weight=(by_window * by_cell).sqrt())

    def _leads(self, rng: np.random.Generator, rows: int) -> Ints:
        """(rows, LEADS): half are spread on a logarithmic scale, and the others lie where users ask most."""
        task = self.manifest.task
        reach = self.manifest.max_horizon
        usual_horizon = _USUAL_DAILY_HORIZON if task.step == DAY else task.season
        leads = ((reach + 1) ** rng.random((rows, LEADS))).astype(np.int64)
        leads[:, 0] = rng.integers(1, 3, rows)
        leads[:, 1] = rng.integers(1, reach + 1, rows)
        leads[:, 2:4] = rng.integers(1, usual_horizon + 1, (rows, 2))
        return leads

    def _clock_shifts(self, rng: np.random.Generator, rows: int) -> Ints:
        """In seconds. A user's clock may be UTC far from Greenwich, and their weekend may fall on other days."""
        days = np.where(rng.random(rows) < 0.25, rng.integers(7, size=rows), 0)
        if self.manifest.task.step == DAY:
            return DAY * days
        is_foreign = rng.random(rows) < _FOREIGN_CLOCK_SHARE
        hours = np.where(is_foreign, rng.integers(-12, 13, rows), rng.integers(-2, 3, rows))
        return DAY * days + HOUR * hours

    def windows(self, rng: np.random.Generator, rows: int) -> Windows:
        task = self.manifest.task
        cells = rng.choice(self.corpus.varied, rows)
        start_steps = rng.integers(task.window, self.corpus.grid.steps - self.manifest.max_horizon // 2, rows)
        windows = self._cutter.cut(cells, start_steps, self._leads(rng, rows), 1)
        begin_events(windows.history, windows.truth, windows.leads, task.season, rng)
        disturb(windows.history, task.season, rng, LEVEL_CHANGES | GAPS | SHORT_HISTORIES)
        return replace(windows, origin=windows.origin + self._clock_shifts(rng, rows))


def _joined(first: Batch, second: Batch) -> Batch:
    tensors: dict[str, Any] = {}
    for name, value in vars(first).items():
        if torch.is_tensor(value):
            tensors[name] = torch.cat([value, getattr(second, name)])
    others = {name: torch.cat([value, second.others[name]]) for name, value in first.others.items()}
    return replace(first, **tensors, others=others)


def _batch_of_two_steps(sources: list[Source], rng: np.random.Generator) -> Batch:
    shares = np.array([supply.share for supply in STEPS.values()])
    chosen = [sources[index] for index in rng.choice(len(sources), 2, p=shares / shares.sum())]
    return _joined(*(source.batch(source.windows(rng, ROWS)) for source in chosen))


def _learning_rate(progress: float) -> float:
    rising = progress / _WARM_UP + 0.04
    falling = (1 - progress) / _COOL_DOWN
    return _LEARNING_RATE * min(rising, 1, falling)


def pretrained(steps: int, seed: int = 0) -> SlotCast:
    """The starter's network after so many batches."""
    torch.manual_seed(seed)
    rng = np.random.default_rng(seed)
    network = SlotCast(HOURLY_TASK, SlotCast.Settings(starter=False))
    optimizer = Muon(network)
    average = AveragedModel(network, multi_avg_fn=get_ema_multi_avg_fn(_AVERAGE_MEMORY))
    sources: list[Source] = []
    for step in tqdm(range(steps), "pre-training", mininterval=30):
        if step % FRESH_EVERY == 0:
            sources = [Source(network, minutes, int(rng.integers(1, 1 << 30))) for minutes in STEPS]
        network.zero_grad()
        network.loss(_batch_of_two_steps(sources, rng)).backward()
        if torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0, foreach=True).isfinite():
            optimizer.step(_learning_rate(step / steps))
        average.update_parameters(network)
    network.load_state_dict(average.module.state_dict())
    return network.eval()
