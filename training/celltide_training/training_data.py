"""Parts a corpus into training days and validation days, and draws the batches of each."""

from typing import NamedTuple

import numpy as np
import torch

from celltide.arrays import Ints
from celltide.errors import CelltideError
from celltide.runtime.manifest import Manifest
from celltide_training.augmentation import augmented, varied
from celltide_training.corpus import Corpus
from celltide_training.disturbances import GAPS, LEVEL_CHANGES, begin_events, disturb
from celltide_training.network import Batch, Network
from celltide_training.settings import Training
from celltide_training.simulation.network import simulate
from celltide_training.simulation.scenario import Scenario
from celltide_training.windows import Batcher, Cutter, Windows
from celltide_training.workers import Workers

# Limits on the validation windows, which stay in memory and are scored at every check.
VALIDATION_VALUES = 16_000_000
VALIDATION_ROWS = 12_288
_VALIDATION_BATCH = 2048  # rows
_LEAST_GROUP = 8  # cells that are validated at one origin
_LEAST_ORIGINS = 2

# The size of the made-up network that a simulated stage learns from.
SIMULATED_DAYS = 14  # after a first whole window
SIMULATED_VALUES = 6_500_000
_SIMULATED_CELLS = (48, 1536)  # at least, and at most

_TODAY_STEPS = 24  # at most so many last steps, and half a season, count as today when its level is shifted


class WindowSource(NamedTuple):
    cutter: Cutter
    start_steps: Ints  # the steps at which a forecast may begin; one that is listed twice is drawn twice as often


class TrainingData:
    """One worker's data. The last days validate, and the validation windows are the same on every worker."""

    def __init__(
        self,
        network: Network,
        manifest: Manifest,
        cutter: Cutter,
        has_graph: bool,
        training: Training,
        workers: Workers,
    ) -> None:
        self._manifest = manifest
        self._cutter = cutter
        self._has_graph = has_graph
        self._training = training
        self._workers = workers
        self._split_days()
        self._batcher = Batcher(network, manifest)

        worker_cells = len(cutter.corpus.varied)
        self._cells = sum(workers.gather(worker_cells))
        if not self._cells:
            raise CelltideError("no cell's KPI varies, so there is nothing to learn.")
        self.worker_weight = worker_cells * workers.count / self._cells  # 1 for a worker with an even share of cells

        self.validation = self._validation_windows()
        parts = self.validation.parts(_VALIDATION_BATCH)
        self.validation_batches = [self._batcher(part).to(workers.device) for part in parts]
        if not any(batch.weight.any() for batch in self.validation_batches):
            raise CelltideError("the last days of the data, which validate the model, hold no measurement.")
        today_steps = min(_TODAY_STEPS, manifest.task.season // 2)
        self._lag_is_today = torch.from_numpy(network.lags >= manifest.task.window - today_steps)

    def _split_days(self) -> None:
        """Sets the first validation step, and the steps at which a forecast may begin on either side of it."""
        task = self._manifest.task
        steps = self._cutter.corpus.grid.steps
        asked_for = int(steps * self._training.validation)
        two_horizons = min(2 * task.horizon, steps // 4)  # but at most a quarter of the data
        validation_steps = max(asked_for, task.season, two_horizons)
        self._split = steps - validation_steps
        self.validation_seasons = validation_steps / task.season

        # A long forecast may reach past the end of its period, where its targets count as gaps.
        last_for_training = self._split - min(task.horizon, self._split // 8)
        last_for_validation = steps - min(task.horizon, (validation_steps + 1) // 2)
        self._training_starts = np.arange(task.season, last_for_training + 1)
        self._validation_starts = np.arange(self._split, last_for_validation + 1)

        # Only a network for any horizon can forecast further than it has seen.
        sees_whole_horizon = self._split - task.season >= task.horizon
        if not len(self._training_starts) or not (self._manifest.stepwise or sees_whole_horizon):
            raise CelltideError(f"there is too little history to train {task.horizon} steps ahead. Give more days.")

    @property
    def training_windows(self) -> int:
        """How many different windows the training days hold, on all workers together."""
        return self._cells * len(self._training_starts)

    def _validation_windows(self) -> Windows:
        """Groups of cells at random origins. Each worker cuts its part, and all get the whole."""
        task = self._manifest.task
        corpus = self._cutter.corpus
        workers = self._workers
        rows = min(VALIDATION_ROWS, VALIDATION_VALUES // task.window)
        if self._manifest.stepwise and task.horizon > 2:  # its decoder runs once for each step
            rows //= 2
        fewest_cells = min(count for count in workers.gather(len(corpus.varied)) if count)
        if self._has_graph:
            group = len(corpus.cells)
        else:
            group = min(fewest_cells, max(rows // len(self._validation_starts), _LEAST_GROUP))
        worker_rows = int(rows * self.worker_weight / workers.count)
        origins = max(worker_rows // group, _LEAST_ORIGINS)

        rng = np.random.default_rng([self._training.seed, workers.rank])
        start_steps = rng.permutation(self._validation_starts)[:origins]
        worker_part = self._cutter.at_origins(start_steps, group, rng) if self.worker_weight else None
        return Windows.joined([part for part in workers.gather(worker_part) if part])

    def training_days(self) -> WindowSource:
        self._cutter.end = self._split
        return WindowSource(self._cutter, self._training_starts)

    def all_days(self) -> WindowSource:
        """For the last pass. The validation days make up about half of each batch."""
        self._cutter.end = self._cutter.corpus.grid.steps
        repeats = max(len(self._training_starts) // len(self._validation_starts), 1)
        return WindowSource(self._cutter, np.r_[self._training_starts, np.tile(self._validation_starts, repeats)])

    def simulated_days(self) -> WindowSource:
        """A made-up network at the data's step, and another on each worker."""
        task = self._manifest.task
        steps = task.window + SIMULATED_DAYS * task.season
        cells = int(np.clip(SIMULATED_VALUES // steps, *_SIMULATED_CELLS))
        seed = self._training.seed + self._workers.rank + 1
        scenario = Scenario(cells, steps / task.day, task.step, seed, mixed=self._manifest.stepwise is not None)
        corpus = Corpus(iter([simulate(scenario)]))
        start_steps = np.arange(task.season, corpus.grid.steps - task.horizon + 1)
        return WindowSource(Cutter(corpus, self._manifest, None), start_steps)

    def draw(self, source: WindowSource, stage: int, step: int) -> Batch:
        """The batch for one step of a stage. It depends on the seed alone, so a resumed run draws the same."""
        if not self.worker_weight:  # a worker with no cell still takes part in every step
            return self.validation_batches[0]
        training = self._training
        manifest = self._manifest
        rng = np.random.default_rng([training.seed, self._workers.rank, stage, step])
        torch.manual_seed(int(rng.integers(1 << 62)))
        windows = source.cutter.draw(rng, training.batch, source.start_steps, training.augment)
        if training.augment and manifest.stepwise:
            windows = varied(windows, manifest.task, source.cutter.corpus.grid.steps, rng)
            if manifest.stepwise.gap_spans:  # so that ordinary weeks do not make it forget the odd ones
                begin_events(windows.series, windows.truth, windows.leads, manifest.task.season, rng)
                disturb(windows.series, manifest.task.season, rng, LEVEL_CHANGES | GAPS)
        batch = self._batcher(windows)
        if training.augment and not manifest.idle and not manifest.stepwise:
            batch = augmented(batch, self._lag_is_today, mix=not self._has_graph)
        return batch.to(self._workers.device)
