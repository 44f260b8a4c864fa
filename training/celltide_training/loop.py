"""The training loop: a model's stages with early stopping, then a last pass that includes the validation days.

A run has three sets of weights. The optimizer moves one, and keeps a running average of it. At each check, that
average is scored on the validation days. The best average so far is the third set, which a checkpoint holds.
"""

import contextlib
import dataclasses
import math
import signal
import sys
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, NoReturn

import numpy as np
import torch
from tqdm import tqdm

from celltide.data.graph import Graph
from celltide.runtime.manifest import Manifest
from celltide_training.checkpoint import Arrays, Checkpoint, set_weights, weights_of
from celltide_training.network import Network, Stage
from celltide_training.optimizer import Optimizer
from celltide_training.settings import Training
from celltide_training.training_data import TrainingData, WindowSource
from celltide_training.validation import calibrated, outputs_of
from celltide_training.windows import Cutter
from celltide_training.workers import Workers

CHECKS = 12  # validations in a stage, at most
STEPS_FOR_A_CHECK = 50  # a short stage has fewer checks
PATIENCE = 5  # checks without a new best, after which a stage stops
# The share of its schedule that a stage runs before it may stop.
_LEAST_PROGRESS = 0.6
_LEAST_PROGRESS_IF_PRETRAINED = 0.3

MAX_EPOCHS = 60  # little data trains in fewer steps
MIN_STEPS = 150
# Training a trained model on, as shares of a first training's steps and learning rate.
FINE_TUNING_STEPS = 0.2
LATER_RATE = 0.3
_FINE_TUNING_LAST_PASS = 0.5  # of the usual last pass

# From a few weeks of data, a pre-trained model also learns what happened in them only by chance. So it keeps only a
# part of what it learned. That part grows with the share by which the validation loss fell.
LEAST_TRUST = 0.5
TRUST_FOR_A_GAIN = 4
_NOTABLE_GAIN = 0.005  # of the validation loss; another seed or CPU moves it as much

SAVE_SECONDS = 10  # at least, between two checkpoints
SAMPLE_VALUES = 1_000_000  # of validation windows, which a checkpoint keeps for export's checks
_TRAINING_SHARE_OF_TIME = 0.9  # of a time cap; the rest is left for validating and saving
_CLOCK_LEAD = 0.03  # the clock sets the progress only when it is this far ahead, so that an ample cap changes nothing


@dataclass
class Position:
    """How far a run has got. A resumed run goes on from here. Checkpoints store these fields by name."""

    fine_tuning: bool = False  # the run began with a checkpoint's weights
    stage: int = 0
    step: int = 0
    progress: float = 0.0  # through the stage's schedule, from 0 to 1
    best: float | None = None  # the stage's least validation loss
    stale: int = 0  # checks since the best
    finished: bool = False
    useful: float = 1.0  # the share of the last full stage after which its weights were at their best
    first: float | None = None  # the validation loss at the stage's first check
    trust: float = 1.0  # how much of the way from a pre-trained model's weights to the trained ones is kept

    def next_stage(self) -> "Position":
        return Position(self.fine_tuning, self.stage + 1, useful=self.useful, trust=self.trust)

    def gain(self) -> float:
        """The share by which the validation loss has fallen in this stage."""
        return 1 - (self.best or 1) / (self.first or 1)


class _Verdict(NamedTuple):
    """What all workers agree on after a step."""

    progress_by_clock: float
    interrupted: bool
    save_is_due: bool


class Trainer:
    """Trains a network, and keeps its best weights in a checkpoint. `manifest` gains the scores and the bands."""

    def __init__(
        self,
        network: Network,
        manifest: Manifest,
        cutter: Cutter,
        graph: Graph | None,
        training: Training,
        workers: Workers,
    ) -> None:
        self.network = network.to(workers.device)
        self.manifest = manifest
        self.training = training
        self._graph = graph
        self._workers = workers
        self._data = TrainingData(network, manifest, cutter, graph is not None, training, workers)
        self.validation = self._data.validation
        network.validation_seasons = self._data.validation_seasons
        self._best_weights = weights_of(network)
        self._optimizer_state = Arrays()
        self._interrupted = False
        self._saved_at = -math.inf

    def run(self, out: Path, position: Position, state: Arrays, started: float) -> bool:
        """Trains from `position` and saves to `out`. Returns False if it was interrupted.

        `state` is the optimizer's, for a resumed run. `started` is when the time cap began, by `time.monotonic`.
        """
        self._optimizer_state = state
        main_stages = self._main_stages(position)
        deadline = started + 60 * _TRAINING_SHARE_OF_TIME * (self.training.minutes or math.inf)
        with self._catching_interrupts():
            while True:
                # What the last pass trains, and for how long, depends on how the main stages went.
                stages_left = (main_stages + self._last_pass_stages(position))[position.stage :]
                if not stages_left:
                    break
                stage = stages_left[0]
                share_of_time = stage.steps / sum(later.steps for later in stages_left)
                seconds = max(share_of_time * (deadline - time.monotonic()), 1e-3)
                last_pass = position.stage >= len(main_stages)
                if not self._run_stage(stage, last_pass, seconds, position, out):
                    return False
                if stage.earned_at:
                    self._keep_what_was_earned(stage, position)
                if position.stage == len(main_stages) - 1:  # the validation days are still unseen
                    self._settle(position)
                    self._explain(stage, position)
                position = position.next_stage()
            self._best_weights |= self._drawn_back(position)
            self._save(out, replace(position, finished=True))
        return True

    # The stages and their lengths.

    def _is_short_fine_tuning(self, position: Position) -> bool:
        return position.fine_tuning and not self.training.steps

    def _main_stages(self, position: Position) -> list[Stage]:
        if not position.fine_tuning:
            return self._scaled(self.network.stages(), length=1, rate=1)
        length = FINE_TUNING_STEPS if self._is_short_fine_tuning(position) else 1.0
        return self._scaled(self.network.later_stages(), length, LATER_RATE)

    def _last_pass_stages(self, position: Position) -> list[Stage]:
        length = self.training.last_pass
        if self._is_short_fine_tuning(position):
            length *= _FINE_TUNING_LAST_PASS
        if self.network.pretrained:  # where the data taught it little, more of it would be learned by heart
            length *= min(2 * position.useful, 1)
        return self._scaled(self.network.later_stages(), length, LATER_RATE) if length else []

    def _scaled(self, stages: list[Stage], length: float, rate: float) -> list[Stage]:
        """The stages, fitted to the settings and the amount of data, and then scaled by `length` and `rate`."""
        training = self.training
        longest = max(stage.steps for stage in self.network.stages() if not stage.simulated)
        enough = max(MAX_EPOCHS * self._data.training_windows // training.batch, MIN_STEPS)
        factor = length * (training.steps or min(longest, enough)) / longest
        scaled = []
        for stage in stages:
            keeps_its_length = stage.simulated and not training.steps  # simulated data is never short
            steps = stage.steps if keeps_its_length else math.ceil(stage.steps * factor)
            learning_rate = rate * (training.learning_rate or stage.learning_rate)
            scaled.append(replace(stage, steps=steps, learning_rate=learning_rate))
        return scaled

    # One stage.

    def _run_stage(self, stage: Stage, last_pass: bool, seconds: float, position: Position, out: Path) -> bool:
        """Trains until the schedule ends, patience runs out or `seconds` pass. Returns False if it was interrupted."""
        optimizer = self._begin_stage(stage, last_pass, position)
        source = self._source(stage, last_pass)
        checks = min(CHECKS, stage.steps // STEPS_FOR_A_CHECK + 1)
        began = time.monotonic()
        progress_before = position.progress  # of a resumed run
        with self._progress_bar(stage, last_pass, position) as bar:
            while not self._stage_is_over(position):
                batch = self._data.draw(source, position.stage, position.step)
                optimizer.step(batch, self._data.worker_weight, position.step, position.progress)
                position.step += 1
                bar.update()

                time_used = (time.monotonic() - began) / seconds
                verdict = self._agree(progress_before + (1 - progress_before) * time_used)
                checks_made = int(position.progress * checks)
                position.progress = max(position.step / stage.steps, verdict.progress_by_clock - _CLOCK_LEAD)
                check_is_due = int(position.progress * checks) > checks_made or position.progress >= 1
                if not check_is_due and not verdict.interrupted:
                    continue

                with optimizer.averaged():
                    if last_pass:  # it trains on the validation days, so they cannot judge it
                        self._best_weights = weights_of(self.network)
                    elif check_is_due or position.best is None:
                        self._check(stage, position)
                        bar.set_postfix(validation=f"{position.best:.4f}", refresh=False)
                self._optimizer_state = optimizer.state()
                if verdict.interrupted or verdict.save_is_due:
                    self._save_within_stage(optimizer, last_pass, position, out)
                if verdict.interrupted:
                    return False
        return True

    def _begin_stage(self, stage: Stage, last_pass: bool, position: Position) -> Optimizer:
        set_weights(self.network, self._best_weights)
        optimizer = Optimizer(self.network, stage, self._workers)
        if position.step:
            optimizer.restore(self._optimizer_state)
        elif (position.fine_tuning or self.network.pretrained) and not last_pass:
            self._check(stage, position)  # the weights that it starts from may stay the best
        return optimizer

    def _source(self, stage: Stage, last_pass: bool) -> WindowSource:
        if stage.simulated:
            return self._data.simulated_days()
        return self._data.all_days() if last_pass else self._data.training_days()

    def _progress_bar(self, stage: Stage, last_pass: bool, position: Position) -> "tqdm[NoReturn]":
        return tqdm(
            desc=f"{stage.name}, last pass" if last_pass else stage.name,
            total=stage.steps,
            initial=position.step,
            unit="step",
            disable=self._workers.rank > 0,
            mininterval=0.2 if sys.stderr.isatty() else 15,  # seconds; a log file gets few lines
            leave=True,
        )

    def _stage_is_over(self, position: Position) -> bool:
        least = _LEAST_PROGRESS_IF_PRETRAINED if self.network.pretrained else _LEAST_PROGRESS
        stops_early = position.stale >= PATIENCE and position.progress >= least
        return position.progress >= 1 or stops_early

    def _agree(self, progress_by_clock: float) -> _Verdict:
        """Workers must act alike. So the most advanced clock counts, and one that wants to stop or save decides."""
        save_is_due = time.monotonic() - self._saved_at > SAVE_SECONDS
        progress, interrupted, save = self._workers.largest(progress_by_clock, self._interrupted, save_is_due)
        return _Verdict(progress, bool(interrupted), bool(save))

    # The best weights.

    def _validation_loss(self, stage: Stage) -> float:
        self.network.eval()
        torch.manual_seed(self.training.seed)  # a loss may draw noise
        batches = self._data.validation_batches
        counts = [int((batch.weight > 0).sum()) for batch in batches]
        with torch.no_grad():
            total = sum(count * float(stage.loss(batch)) for count, batch in zip(counts, batches, strict=True))
        (loss,) = self._workers.largest(total / sum(counts))  # one verdict for all, whatever their CPUs
        return loss

    def _check(self, stage: Stage, position: Position) -> None:
        """Keeps the network's weights if they are the stage's best on validation data."""
        loss = self._validation_loss(stage)
        is_best = position.best is None or loss < position.best
        if not is_best:
            position.stale += 1
            return
        self._best_weights = weights_of(self.network)
        position.best = loss
        position.first = position.first or loss
        position.stale = 0
        position.useful = min(position.progress, 1)
        if self.network.pretrained and not position.fine_tuning:
            gain = 1 - loss / (position.first or 1)
            position.trust = min(LEAST_TRUST + TRUST_FOR_A_GAIN * gain, 1)

    def _drawn_back(self, position: Position) -> Arrays:
        """The pre-trained weights, moved towards the best ones as far as those are trusted. Empty at full trust."""
        if position.trust >= 1:
            return {}
        weights = {}
        for name, tensor in self.network.starting_weights().items():
            start = tensor.numpy()
            weights[name] = start + np.float32(position.trust) * (self._best_weights[name] - start)
        return weights

    def _keep_what_was_earned(self, stage: Stage, position: Position) -> None:
        """Shrinks the stage's weights towards zero, if they gained less than `stage.earned_at`."""
        share = np.float32(min(position.gain() / stage.earned_at, 1))
        trained = set(stage.module.parameters())
        for name, parameter in self.network.named_parameters():
            if parameter in trained:
                self._best_weights[name] = share * self._best_weights[name]

    def _settle(self, position: Position) -> None:
        """Puts the best weights in the network, and fits what depends on them: its choices, bands and scores."""
        batches = self._data.validation_batches
        drawn_back = self._drawn_back(position)
        set_weights(self.network, self._best_weights | drawn_back)
        stages_begun = 0 if position.fine_tuning else position.stage + 1
        with torch.no_grad():
            self.network.eval().choose(stages_begun, batches)
        chosen = self._workers.gather(weights_of(self.network))[0]  # the first worker's choice holds for all
        set_weights(self.network, chosen)
        # Training goes on from the weights as they were before they were drawn back.
        self._best_weights = chosen | {name: self._best_weights[name] for name in drawn_back}
        manifest = calibrated(self.manifest, outputs_of(self.network, batches), self.validation)
        scores = manifest.scores | self.network.summary()
        self.manifest = replace(manifest, parameters=self.network.size(), scores=scores)

    def _explain(self, stage: Stage, position: Position) -> None:
        """For the default model, notes in the scores what it began with and how far fine-tuning took it."""
        if not self.manifest.stepwise or position.fine_tuning:
            return
        if self._graph and not self.network.pretrained:
            return
        best_step = round(position.useful * stage.steps)
        if best_step:
            outcome = f"fine-tuned for {best_step:,} of {stage.steps:,} steps, where the validation days scored best"
            if position.trust < 1:
                outcome += f"; it keeps {position.trust:.0%} of that change"
        else:
            outcome = "left as it was, as fine-tuning did not improve the validation days"
        if self.network.pretrained and not self._graph and position.gain() < _NOTABLE_GAIN:
            outcome += ". On this data the starter, which needs no training, is about as good"
        start = "the starter's network" if self.network.pretrained else "a network pre-trained on simulated traffic"
        self.manifest = replace(self.manifest, scores=self.manifest.scores | {"choice": f"{start}, {outcome}"})

    # Saving and stopping.

    def _save_within_stage(self, optimizer: Optimizer, last_pass: bool, position: Position, out: Path) -> None:
        """Writes a checkpoint that can be exported as it is, and resumed."""
        # The state shares memory with the network's weights, which settling overwrites.
        self._optimizer_state = {name: array.copy() for name, array in self._optimizer_state.items()}
        if not last_pass:
            self._settle(position)
            optimizer.restore(self._optimizer_state)
        self._save(out, position)

    def _save(self, out: Path, position: Position) -> None:
        self._saved_at = time.monotonic()
        if self._workers.rank != 0:
            return
        checkpoint = Checkpoint(
            manifest=self.manifest,
            settings=dataclasses.asdict(self.network.settings),
            weights=self._best_weights,
            sample=self.validation.parts(SAMPLE_VALUES // self.manifest.task.window)[0],
            graph=self._graph,
            run=dataclasses.asdict(self.training) | dataclasses.asdict(position),
            state=self._optimizer_state,
        )
        checkpoint.save(out)

    @contextlib.contextmanager
    def _catching_interrupts(self) -> Iterator[None]:
        """Within it, Ctrl-C only sets a flag, so that the run can save before it stops."""

        def note_interrupt(*_: object) -> None:
            self._interrupted = True

        caught = []
        if threading.current_thread() is threading.main_thread():  # no other may set a handler
            caught.append(signal.SIGINT)
            # torchrun ends the other workers with SIGTERM when one dies; they cannot agree on anything then.
            if self._workers.count == 1:
                caught.append(signal.SIGTERM)
        earlier_handlers = {number: signal.signal(number, note_interrupt) for number in caught}
        try:
            yield
        finally:
            for number, handler in earlier_handlers.items():
                signal.signal(number, handler)
