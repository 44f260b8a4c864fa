"""The models in service, and their replacement when a bundle file changes."""

import contextlib
import sqlite3
from collections.abc import Callable
from pathlib import Path

from celltide.data.times import format_duration
from celltide.errors import CelltideError, FileError, log
from celltide.runtime.bundle import Bundle
from celltide.runtime.manifest import Manifest
from celltide.runtime.model import Model
from celltide.service.folder import file_mark
from celltide.service.state import State

Opener = Callable[[Bundle], Model]


def _purpose(manifest: Manifest) -> str:
    kpis = " and ".join(manifest.task.kpis).casefold() or "any KPI"
    step = "any step" if manifest.any_step else format_duration(manifest.task.step)
    return f"{'idle windows' if manifest.idle else 'forecasts'} of {kpis} at {step}"


class Slot:
    """One bundle file. The state keeps its last good bytes, which serve while the file is bad."""

    def __init__(self, path: Path, state: State, opener: Opener) -> None:
        self.path, self.name, self._state, self._open = path, path.stem, state, opener
        self.refused, self.refusals, self.swaps = False, 0, 0
        self._mark = self._settling = self._current_mark()
        self._kept = self._last_good_bundle()
        try:
            self._bundle, self.model = self._load()
        except CelltideError as error:
            if not self.revert(error):
                raise

    def _last_good_bundle(self) -> Bundle | None:
        data = self._state.bundle(self.path)
        if not data:
            return None
        try:
            return Bundle(self.path, data)
        except CelltideError:
            log.warning("warning: the state's copy of %s is damaged, so there is none to fall back on.", self.path)
            return None

    def keep_again(self) -> None:
        """Puts the last good bundle into a state that was started anew."""
        if self._kept:
            with self._state.transaction():
                self._state.keep_bundle(self.path, self._kept.data)

    def revert(self, error: Exception) -> bool:
        """Goes back to the last good bundle, if there is one."""
        if self._kept:
            self._bundle, self.model = self._kept, self._open(self._kept)
            self._refuse(error)
        return bool(self._kept)

    @property
    def is_new(self) -> bool:
        return not self._kept or self._kept.fingerprint != self._bundle.fingerprint

    def keep(self) -> None:
        """Makes the bundle in service the last good one."""
        if self.is_new:
            with self._state.transaction():
                self._state.keep_bundle(self.path, self._bundle.data)
            self._kept = self._bundle

    def _current_mark(self) -> int | None:
        with contextlib.suppress(OSError):
            return file_mark(self.path)[0]
        return None

    def _load(self) -> tuple[Bundle, Model]:
        bundle = Bundle(self.path)
        if self._kept and (now := _purpose(bundle.manifest)) != (before := _purpose(self._kept.manifest)):
            raise FileError(self.path, f"it gives {now}, not {before}. To serve it, give it a name of its own.")
        return bundle, self._open(bundle)

    def _refuse(self, error: Exception) -> None:
        if isinstance(error, sqlite3.Error):  # the bundle may be good, so it is tried again
            self._mark = 0
            if self.refused:
                return
        self.refused, self.refusals = True, self.refusals + 1
        log.error("refused the new bundle; %s stays at %s. %s", self.name, self.model.fingerprint[:12], error)

    def poll(self, check: Callable[[Model], None]) -> bool:
        """Loads the file once it has stood still between two calls. True if the model changed."""
        before, self._settling = self._settling, self._current_mark()
        if self._settling == self._mark or self._settling != before:
            return False
        self._mark = self._settling
        try:
            self._bundle, model = self._load()
            check(model)
            self.keep()
        except Exception as error:  # whatever the file holds, the old model goes on
            self._refuse(error)
            return False
        self.refused = False
        if model.fingerprint == self.model.fingerprint:
            return False
        self.model, self.swaps = model, self.swaps + 1
        log.info("%s is now %s.", self.name, model.fingerprint[:12])
        return True
