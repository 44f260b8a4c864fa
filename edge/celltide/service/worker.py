"""The service's one working thread: files in, models swapped, answers out."""

import contextlib
import functools
import sqlite3
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from celltide.data.readers.options import ReadOptions
from celltide.data.times import DAY
from celltide.decisions.imbalance import check_pair
from celltide.errors import CelltideError, log
from celltide.runtime.forecasting import options_for
from celltide.runtime.manifest import Task
from celltide.runtime.model import Model
from celltide.runtime.starter import starter_bundle
from celltide.service.answers import Answers, Policy
from celltide.service.database import is_damage
from celltide.service.folder import Folder
from celltide.service.history import History
from celltide.service.intake import SETTLE_SECONDS, Intake, joined
from celltide.service.models import Opener, Slot
from celltide.service.name_check import NameCheck
from celltide.service.running import RunningError, Watch
from celltide.service.state import State

STARTER = "starter"
POLL_SECONDS = 0.4  # between looks at the bundle files
RETRY_SECONDS = 3.0  # after the state could not be written

Need = tuple[ReadOptions, int | None]  # how a history is read, and the step that its model wants
Feed = tuple[str, Need]  # a model's name, and one KPI that it is given


class Worker:
    """Other threads read `models`, `answers` and the counts. Each is replaced whole, never changed."""

    def __init__(
        self,
        state: State,
        folder: Folder,
        bundles: Sequence[Path],
        neighbour_bundle: Path | None,
        opener: Opener,
        reading: dict[str, Any],
        policy: Policy,
    ) -> None:
        self._state, self.folder, self._open, self._reading, self.policy = state, folder, opener, reading, policy
        paths = list(dict.fromkeys([*bundles, *filter(None, [neighbour_bundle])]))
        if len({path.stem for path in paths}) < len(paths):
            raise CelltideError("two bundles have the same file name, which is their name in requests. Rename one.")
        self.slots = [Slot(path, state, opener) for path in paths]
        self._served = [slot for slot in self.slots if slot.path in bundles]
        self._careful = next((slot for slot in self.slots if slot.path == neighbour_bundle), None)
        try:
            self._check()
            for slot in self.slots:
                slot.keep()
        except (CelltideError, sqlite3.Error) as error:
            if not all(slot.revert(error) for slot in self.slots if slot.is_new):
                raise CelltideError(str(error)) from None
            self._check()
        self.models = {slot.name: slot.model for slot in self._served}
        self.answers: list[Answers] = []
        self.name_check = NameCheck(policy.awake, policy.imbalance.graph.cells if policy.imbalance else ())
        self.damaged_states = state.database.count_set_aside()
        self._damage: Exception | None = None
        self.moving = threading.Lock()  # held while the histories move on
        self._running: dict[Feed, tuple[RunningError, Watch]] = {}
        self._starter = functools.cache(lambda step, kind: opener(starter_bundle(step).adapt(kind=kind)))
        self._histories: dict[Need, History] = {}
        self._tasks: dict[str, Task | None] = {}
        self._intake_for: tuple[ReadOptions, int] | None = None
        self.ready = False  # it has been through what the folder held at the start
        self.faults, self.failing, self.refresh_seconds, self.state_bytes = 0, False, 0.0, state.size()
        self._outdated, self._retry_at = True, 0.0
        self._arrange()

    def _check(self, changed: Slot | None = None, new: Model | None = None) -> None:
        """Whether the models can work together, with `new` in the place of one."""
        models = {slot: new if slot is changed and new else slot.model for slot in self.slots}
        forecasters = [models[slot] for slot in self._served if not models[slot].manifest.idle]
        if self._served:
            joined([options_for(models[slot].manifest.task, self._reading) for slot in self._served])
        if self.policy.imbalance and self._served and not forecasters:
            raise CelltideError("--load needs a bundle that forecasts traffic.")
        if self._careful:
            if not self.policy.imbalance or not forecasters:
                raise CelltideError("--neighbour-bundle goes with --bundle, --graph and --load.")
            check_pair(forecasters[0], models[self._careful])

    def _found_kpis(self, options: ReadOptions) -> list[str]:
        """With no --kpi, the starter forecasts each that the files hold."""
        columns = self._state.columns()
        own = [column for column in columns if column not in options.makers_of_gaps] or columns[:1] * bool(
            options.thresholds
        )
        return [self._state.fact(f"name of {column}") or column for column in own]

    def _arrange(self) -> None:
        """Gives each model a history for each of its KPIs."""
        tasks: dict[str, Task | None] = {slot.name: slot.model.manifest.task for slot in self._served} or {
            STARTER: None
        }
        if tasks != self._tasks:
            self._tasks = tasks
            self._options = {
                name: options_for(task, self._reading) if task else ReadOptions.from_keywords(self._reading)
                for name, task in tasks.items()
            }
        self._feeds: list[Feed] = []
        spans = {name: (task.window + task.horizon) * task.step + DAY for name, task in tasks.items() if task}
        seconds: dict[Need, int | None] = {}
        for name, task in tasks.items():
            options = self._options[name]
            kpis = (
                [options.kpi]
                if task and len(task.kpis) > 1
                else [(kpi,) for kpi in options.kpi or self._found_kpis(options)]
            )
            for need in ((replace(options, kpi=kpi), task.step if task else None) for kpi in kpis):
                self._feeds.append((name, need))
                seconds[need] = max(spans[name], seconds.get(need) or 0) if task else None
        kept = {
            need: history
            for need, history in self._histories.items()
            if need in seconds and history.seconds == seconds[need]
        }
        self._histories = {need: kept.get(need) or History(self._state, *need, own) for need, own in seconds.items()}
        wanted = joined(list(self._options.values())), max(spans.values(), default=0)
        if wanted != self._intake_for:  # the folder is read again, so this must not depend on what it holds
            self._intake_for, self.intake = wanted, Intake(self._state, self.folder, wanted[0], [], wanted[1])
        self.intake.histories = list(self._histories.values())

    @property
    def names(self) -> list[str]:
        return list(self._tasks)

    @property
    def routes(self) -> set[str]:
        idle = [bool(slot.model.manifest.idle) for slot in self._served] or [False]
        given = {"idle": any(idle) or self.policy.idle_below is not None, "imbalance": bool(self.policy.imbalance)}
        return {
            "features",
            *(route for route, own in given.items() if own),
            *["forecasts", "unusual"] * (not all(idle)),
        }

    def _answers(self) -> list[Answers]:
        panels = {feed: panel for feed in self._feeds if (panel := self._histories[feed[1]].panel) and panel.cells}
        if not self._served and not self._options[STARTER].kpi:  # a KPI that the files no longer hold
            newest = max((panel.end for panel in panels.values()), default=0)
            panels = {feed: panel for feed, panel in panels.items() if panel.end + max(DAY, 2 * panel.period) > newest}
        answers, running, leading = list[Answers](), dict[Feed, tuple[RunningError, Watch]](), True
        for feed, panel in panels.items():
            model, careful = self.models[feed[0]] if self._served else self._starter(panel.period, panel.kind), None
            if not self._served and not answers:  # a request's own history may be of any kind
                self.models = {STARTER: self._starter(panel.period, None)}
            before = self._running.get(feed)
            running[feed] = (
                before
                if before and before[0].model is model
                else (RunningError(model), Watch(model, self.policy.false_alerts))
            )
            if leading and not model.manifest.idle:
                leading, careful = False, self._careful.model if self._careful else model
            further = feed != next(own for own in self._feeds if own[0] == feed[0])  # a cell sleeps by its first KPI
            answers.append(
                Answers(feed[0], model, panel, replace(self.policy, idle_below=None) if further else self.policy)
            )
            answers[-1].fill(*running[feed], careful)
        self._running = running
        return answers

    def _refresh(self) -> None:
        began, touched = time.monotonic(), self.intake.touched()
        if not len(touched) and not self._outdated:
            return
        self._outdated = True
        self._arrange()
        with self.moving:
            for history in self._histories.values():
                history.update(touched)
            answers = self._answers()
            self.name_check.update({cell for each in answers for cell in each.cells})
            self.answers = answers
        self._outdated, self.refresh_seconds = False, time.monotonic() - began

    def _attempt(self, work: Callable[[], None]) -> bool:
        """A fault leaves the last answers in service, and the work is tried again."""
        try:
            work()
        except Exception as error:
            if is_damage(error):
                self._damage = error
            elif not self.failing:
                what = "the state cannot be updated, so new files wait" if isinstance(error, sqlite3.Error) else "error"
                log.error("%s: %s", what, error, exc_info=not isinstance(error, CelltideError | sqlite3.Error))
            self.faults, self._retry_at = self.faults + 1, time.monotonic() + RETRY_SECONDS
            return False
        return True

    def _mend_state(self) -> None:
        """Writes a deleted state anew. Sets a damaged one aside, and starts again from the watched folder."""
        if self._damage is None:
            self._state.restore()
            return
        self._state.database.start_anew(self._damage)
        self._damage = None
        self._histories = {}
        self._intake_for = None
        self._outdated = True
        self._arrange()
        for slot in self.slots:
            slot.keep_again()

    def tick(self, stopping: Callable[[], bool] = lambda: False) -> None:
        """Takes in what has landed, and forecasts from it."""
        if self._outdated and not self.ready:  # the stored history serves at once, and gives the grid
            self._attempt(self._refresh)
        work = self._mend_state, lambda: self.intake.run(stopping), self._refresh
        self.failing = sum(map(self._attempt, work)) < len(work)
        self.damaged_states = self._state.database.count_set_aside()
        with contextlib.suppress(sqlite3.Error):  # the work above has met the same fault
            self.state_bytes = self._state.size()
        self.ready |= not self.intake.backlog

    def _swap(self) -> bool:
        changed = [slot for slot in self.slots if slot.poll(lambda new, own=slot: self._check(own, new))]  # type: ignore[misc]
        if changed:
            self.models, self._outdated = {slot.name: slot.model for slot in self._served}, True
            self._arrange()
        return bool(changed)

    def run(self, stopping: Callable[[], bool]) -> None:
        def forget_old_bundles() -> None:
            with self._state.transaction():
                self._state.keep_only_bundles(slot.path for slot in self.slots)

        self._attempt(forget_old_bundles)
        due, polled = True, time.monotonic()
        while not stopping():
            if time.monotonic() - polled >= 0.9 * POLL_SECONDS:
                due, polled = (
                    self._swap() or self._state.is_lost() or self.intake.retry_is_due() or due,
                    time.monotonic(),
                )
            if due and time.monotonic() >= self._retry_at:
                self.tick(stopping)
                due = self.failing or self.intake.waiting or self.intake.backlog
            if due and (self.failing or not self.intake.backlog):
                time.sleep(SETTLE_SECONDS)
            due |= self.folder.wait(0 if due else POLL_SECONDS)
