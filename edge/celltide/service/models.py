"""One bundle file in service, and the replacement of its model when the file changes."""

import sqlite3
from collections.abc import Callable
from pathlib import Path

from celltide.data.times import format_duration
from celltide.errors import CelltideError, FileError, log
from celltide.runtime.bundle import Bundle
from celltide.runtime.manifest import Manifest
from celltide.runtime.model import Model
from celltide.service.folder import current_mark
from celltide.service.state import State

Opener = Callable[[Bundle], Model]
_HASH_DIGITS = 12  # of a fingerprint, in the log


def _purpose(manifest: Manifest) -> str:
    """Describes what a bundle gives. A new bundle may replace only one of the same purpose."""
    result = "idle windows" if manifest.idle else "forecasts"
    kpis = " and ".join(manifest.task.kpis).casefold() or "any KPI"
    step = "any step" if manifest.any_step else format_duration(manifest.task.step)
    return f"{result} of {kpis} at {step}"


class Slot:
    """One bundle file. The state keeps its last good bytes, which serve while the file is bad."""

    def __init__(self, path: Path, state: State, opener: Opener) -> None:
        self.path = path
        self.name = path.stem
        self.refused = False  # the file is bad at present
        self.refusals = 0
        self.swaps = 0
        self._state = state
        self._open = opener
        self._polled_mark = current_mark(path)
        self._judged_mark = self._polled_mark  # of the version that was last taken or refused
        self._last_good = self._stored_bundle()
        try:
            self._bundle = self._read_file()
            self.model = self._open(self._bundle)
        except CelltideError as error:
            if not self.revert(error):
                raise

    @property
    def is_new(self) -> bool:
        """Whether the bundle in service has yet to be kept as the last good one."""
        return self._last_good is None or self._last_good.fingerprint != self._bundle.fingerprint

    def keep(self) -> None:
        """Makes the bundle in service the last good one."""
        if self.is_new:
            self._store(self._bundle)

    def keep_again(self) -> None:
        """Puts the last good bundle into a state that was started anew."""
        if self._last_good:
            self._store(self._last_good)

    def revert(self, error: Exception) -> bool:
        """Goes back to the last good bundle because of `error`. Returns False if there is none."""
        if self._last_good is None:
            return False
        self.model = self._open(self._last_good)
        self._bundle = self._last_good
        self._refuse(error)
        return True

    def poll(self, check: Callable[[Model], None]) -> bool:
        """Loads a changed file once it has stood still between two calls. Returns whether the model changed.

        `check` raises an error if the new model does not suit the service.
        """
        previous_mark = self._polled_mark
        self._polled_mark = current_mark(self.path)
        if self._polled_mark == self._judged_mark or self._polled_mark != previous_mark:
            return False
        self._judged_mark = self._polled_mark
        try:
            self._bundle = self._read_file()
            model = self._open(self._bundle)
            check(model)
            self.keep()
        except Exception as error:  # whatever the file holds, the old model goes on
            self._refuse(error)
            return False
        self.refused = False
        if model.fingerprint == self.model.fingerprint:
            return False
        self.model = model
        self.swaps += 1
        log.info("%s is now %s.", self.name, model.fingerprint[:_HASH_DIGITS])
        return True

    def _read_file(self) -> Bundle:
        bundle = Bundle(self.path)
        if self._last_good:
            new_purpose = _purpose(bundle.manifest)
            old_purpose = _purpose(self._last_good.manifest)
            if new_purpose != old_purpose:
                problem = f"it gives {new_purpose}, not {old_purpose}. To serve it, give it a name of its own."
                raise FileError(self.path, problem)
        return bundle

    def _stored_bundle(self) -> Bundle | None:
        data = self._state.bundle(self.path)
        if not data:
            return None
        try:
            return Bundle(self.path, data)
        except CelltideError:
            log.warning("warning: the state's copy of %s is damaged, so there is none to fall back on.", self.path)
            return None

    def _store(self, bundle: Bundle) -> None:
        with self._state.transaction():
            self._state.keep_bundle(self.path, bundle.data)
        self._last_good = bundle

    def _refuse(self, error: Exception) -> None:
        if isinstance(error, sqlite3.Error):  # the bundle may be good, so the next poll tries it again
            self._judged_mark = 0
            if self.refused:
                return
        self.refused = True
        self.refusals += 1
        log.error("refused the new bundle; %s stays at %s. %s", self.name, self.model.fingerprint[:_HASH_DIGITS], error)
