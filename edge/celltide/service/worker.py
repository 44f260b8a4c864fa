"""The service's one working thread. It takes files in, swaps models, and prepares the answers."""

import contextlib
import functools
import sqlite3
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from celltide.data.panel import Panel
from celltide.errors import CelltideError, log
from celltide.runtime.model import Model
from celltide.runtime.starter import starter_bundle
from celltide.service.answers import Answers
from celltide.service.cell_metrics import SeriesLimit
from celltide.service.congestion_watch import CongestionWatch
from celltide.service.database import is_damage
from celltide.service.feeds import STARTER, Feed, Feeds
from celltide.service.folder import Folder
from celltide.service.intake import SETTLE_SECONDS, Intake
from celltide.service.limit_watch import LimitWatch
from celltide.service.model_set import ModelSet
from celltide.service.models import Opener, Slot
from celltide.service.name_check import NameCheck
from celltide.service.policy import Policy
from celltide.service.routes import ROW_ROUTES
from celltide.service.running_error import RunningError
from celltide.service.spell_watch import Watch
from celltide.service.state import State

if TYPE_CHECKING:
    from celltide.service.trust import Trust

POLL_SECONDS = 0.4  # between looks at the bundle files and the inbox
RETRY_SECONDS = 3.0  # after a round of work has failed
_EARLIEST_POLL_SECONDS = 0.9 * POLL_SECONDS  # so that a wait which ends a little early does not skip a look


class _Trackers(NamedTuple):
    """What is carried from step to step for one feed, for as long as its model stays."""

    error: RunningError
    watch: Watch
    congestion: CongestionWatch | None  # None for a model of idle windows
    limits: LimitWatch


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
        trust: "Trust | None" = None,
    ) -> None:
        self.folder = folder
        self.inbox = state.inbox
        self.policy = policy
        self._state = state
        self._reading = reading
        self._starter = functools.cache(lambda step, kind: opener(starter_bundle(step).adapt(kind=kind)))

        slots = {path: Slot(path, state, opener, trust) for path in _distinct_bundles(bundles, neighbour_bundle)}
        served_slots = [slot for path, slot in slots.items() if path in bundles]
        neighbour_slot = slots[neighbour_bundle] if neighbour_bundle else None
        self._model_set = ModelSet(served_slots, neighbour_slot, reading, policy)
        self._feeds = Feeds(state, folder, reading, self._model_set.tasks())
        self._trackers: dict[Feed, _Trackers] = {}
        self._series_limit = SeriesLimit(policy.max_series)
        self._answers_are_outdated = True
        self._damage: Exception | None = None  # what showed the state to be damaged
        self._retry_time = 0.0

        self.slots = self._model_set.slots
        self.models = self._model_set.models()
        self.answers: list[Answers] = []
        self.moving = threading.Lock()  # held while the histories move on
        self.name_check = NameCheck(policy.awake, policy.imbalance.graph.cells if policy.imbalance else ())
        self.ready = False  # it has been through what the folder held at the start
        self.failing = False
        self.faults = 0
        self.refresh_seconds = 0.0
        self.state_bytes = state.size()
        self.damaged_states = state.database.count_set_aside()

    @property
    def intake(self) -> Intake:
        return self._feeds.intake

    @property
    def names(self) -> list[str]:
        """The names of the served models. The starter has its name before it has been opened."""
        return self._feeds.model_names

    @property
    def routes(self) -> set[str]:
        """The routes with rows that the models and the flags allow."""
        are_idle_models = {bool(slot.model.manifest.idle) for slot in self._model_set.served}
        routes = set()
        for is_idle_model in are_idle_models or {False}:  # with no bundle, the starter forecasts
            routes |= {name for name, route in ROW_ROUTES.items() if route.is_given(self.policy, is_idle_model)}
        return routes

    def run(self, stopping: Callable[[], bool]) -> None:
        """Works until `stopping` returns True."""
        self._attempt(self._forget_other_bundles)
        work_is_due = True
        last_poll = time.monotonic()
        while not stopping():
            if time.monotonic() - last_poll >= _EARLIEST_POLL_SECONDS:
                work_is_due |= self._poll()
                last_poll = time.monotonic()
            if work_is_due and time.monotonic() >= self._retry_time:
                self.tick(stopping)
                work_is_due = self.failing or self.intake.waiting or self.intake.backlog
            if not self.intake.backlog and self.advance_congestion():
                work_is_due |= self.folder.wait(0)
                continue
            can_go_straight_on = self.intake.backlog and not self.failing
            if work_is_due and not can_go_straight_on:
                time.sleep(SETTLE_SECONDS)
            work_is_due |= self.folder.wait(0 if work_is_due else POLL_SECONDS)

    def advance_congestion(self) -> bool:
        """Gives one turn to the answers with the most cells pending. Returns whether a turn was taken."""
        answers = max(self.answers, key=lambda each: each.congestion_pending, default=None)
        if answers is None or not answers.congestion_pending:
            return False
        if self._answers_are_outdated or time.monotonic() < self._retry_time:  # a history may be half moved
            return False
        return self._attempt(answers.advance_congestion)

    def tick(self, stopping: Callable[[], bool] = lambda: False) -> None:
        """Takes in what has landed, and forecasts from it."""
        if self._answers_are_outdated and not self.ready:  # the stored history serves at once, and gives the grid
            self._attempt(self._refresh)
        successes = [
            self._attempt(self._mend_state),
            self._attempt(lambda: self.intake.run(stopping)),
            self._attempt(self._refresh),
        ]
        self.failing = not all(successes)
        self.damaged_states = self._state.database.count_set_aside()
        with contextlib.suppress(sqlite3.Error):  # the work above has met the same fault
            self.state_bytes = self._state.size()
        if not self.intake.backlog:
            self.ready = True

    def _attempt(self, work: Callable[[], None]) -> bool:
        """Returns whether the work succeeded. A fault leaves the last answers in service, until the next try."""
        try:
            work()
        except Exception as error:
            if is_damage(error):
                self._damage = error
            elif not self.failing:
                _log_fault(error)
            self.faults += 1
            self._retry_time = time.monotonic() + RETRY_SECONDS
            return False
        return True

    def _poll(self) -> bool:
        """Looks for the causes of work that the watched folder does not show. Returns whether there is one."""
        if self._model_set.poll():
            self.models = self._model_set.models()
            self._answers_are_outdated = True
            self._feeds.arrange(self._model_set.tasks())
            return True
        return len(self.inbox) > 0 or self._state.is_lost() or self.intake.retry_is_due()

    def _forget_other_bundles(self) -> None:
        with self._state.transaction():
            self._state.keep_only_bundles(slot.path for slot in self.slots)

    def _mend_state(self) -> None:
        """Writes a deleted state anew. Sets a damaged one aside, and starts again from the watched folder."""
        if self._damage is None:
            self._state.restore()
            return
        self._state.database.start_anew(self._damage)
        self._damage = None
        self._feeds = Feeds(self._state, self.folder, self._reading, self._model_set.tasks())
        self._answers_are_outdated = True
        for slot in self.slots:
            slot.keep_again()

    def _refresh(self) -> None:
        """Brings the histories and the answers up to date, if readings or models have changed."""
        began = time.monotonic()
        touched_times = self.intake.touched()
        if not len(touched_times) and not self._answers_are_outdated:
            return
        self._answers_are_outdated = True
        self._feeds.arrange(self._model_set.tasks())
        with self.moving:
            for history in self.intake.histories:
                history.update(touched_times)
            answers = self._new_answers()
            self.name_check.update({cell for each in answers for cell in each.cells})
            self._series_limit.update(answers)
            self.answers = answers
        self._answers_are_outdated = False
        self.refresh_seconds = time.monotonic() - began

    def _new_answers(self) -> list[Answers]:
        panels = self._feeds.panels()
        if panels and not self._model_set.served:
            first_panel = next(iter(panels.values()))
            self.models = {STARTER: self._starter(first_panel.period, None)}  # a request may bring any kind of KPI
        models = {feed: self._model_for(feed, panel) for feed, panel in panels.items()}
        trackers = {feed: self._trackers_for(feed, model) for feed, model in models.items()}
        imbalance_feed = next((feed for feed, model in models.items() if not model.manifest.idle), None)
        all_answers = []
        for feed, model in models.items():
            neighbour_model = None
            if feed == imbalance_feed:
                neighbour_model = self._model_set.neighbour.model if self._model_set.neighbour else model
            error, watch, congestion, limits = trackers[feed]
            limits.update(panels[feed])
            answers = Answers(feed.model_name, model, panels[feed], self._policy_for(feed))
            answers.fill(error, watch, neighbour_model, congestion)
            all_answers.append(answers)
        self._trackers = trackers
        return all_answers

    def _policy_for(self, feed: Feed) -> Policy:
        """A cell sleeps by its first KPI."""
        return self.policy if self._feeds.is_first_kpi(feed) else replace(self.policy, idle_below=None)

    def _model_for(self, feed: Feed, panel: Panel) -> Model:
        if self._model_set.served:
            return self.models[feed.model_name]
        return self._starter(panel.period, panel.kind)

    def _trackers_for(self, feed: Feed, model: Model) -> _Trackers:
        trackers = self._trackers.get(feed)
        if trackers and trackers.error.model is model:
            return trackers
        policy = self._policy_for(feed)
        policy.check(model)  # the starter's step is known only once files have come
        return _Trackers(
            error=RunningError(model, policy.coverage),
            watch=Watch(model, policy.false_alerts),
            congestion=None if model.manifest.idle else CongestionWatch(model, policy),
            limits=LimitWatch(model, policy),
        )


def _distinct_bundles(bundles: Sequence[Path], neighbour_bundle: Path | None) -> list[Path]:
    paths = list(dict.fromkeys(bundles))
    if neighbour_bundle and neighbour_bundle not in paths:
        paths.append(neighbour_bundle)
    if len({path.stem for path in paths}) < len(paths):
        raise CelltideError("two bundles have the same file name, which is their name in requests. Rename one.")
    return paths


def _log_fault(error: Exception) -> None:
    if isinstance(error, sqlite3.Error):
        log.error("the state cannot be updated, so new files wait: %s", error)
    else:
        log.error("error: %s", error, exc_info=not isinstance(error, CelltideError))
