"""The models in service, and their replacement when a bundle file changes."""

import contextlib
import sqlite3
from collections.abc import Callable
from pathlib import Path

from celltide.bundle import Bundle
from celltide.errors import CelltideError, FileError, log
from celltide.manifest import Manifest
from celltide.model import Model
from celltide.service.folder import file_mark
from celltide.service.state import State
from celltide.times import format_duration

Opener = Callable[[Bundle], Model]


def _purpose(manifest: Manifest) -> str:
    kpis = " and ".join(manifest.task.kpis).casefold() or "any KPI"
    return f"{'idle windows' if manifest.idle else 'forecasts'} of {kpis} at {format_duration(manifest.task.step)}"


class Slot:
    """One bundle file. The state keeps its last good bytes, which serve while the file is bad."""

    def __init__(self, path: Path, state: State, opener: Opener) -> None:
        self.path, self.name, self._state, self._open = path, path.stem, state, opener
        self.refused, self.refusals, self.swaps = False, 0, 0
        self._mark = self._settling = self._current_mark()
        kept = state.bundle(path)
        try:
            self.model = self._load(Bundle(path, kept) if kept else None)
        except (CelltideError, sqlite3.Error) as error:
            if not kept:
                raise CelltideError(str(error)) from None
            self.model = opener(Bundle(path, kept))
            self._refuse(error)

    def _current_mark(self) -> int | None:
        with contextlib.suppress(OSError):
            return file_mark(self.path)[0]
        return None

    def _load(self, old: Bundle | Model | None, check: Callable[[Model], None] | None = None) -> Model:
        bundle = Bundle(self.path)
        if old and (now := _purpose(bundle.manifest)) != (before := _purpose(old.manifest)):
            raise FileError(self.path, f"it gives {now}, not {before}. To serve it, give it a name of its own.")
        model = self._open(bundle)
        if check:
            check(model)
        if not old or old.fingerprint != bundle.fingerprint:
            with self._state.transaction():
                self._state.keep_bundle(self.path, bundle.data)
        return model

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
            model = self._load(self.model, check)
        except Exception as error:  # whatever the file holds, the old model goes on
            self._refuse(error)
            return False
        self.refused = False
        if model.fingerprint == self.model.fingerprint:
            return False
        self.model, self.swaps = model, self.swaps + 1
        log.info("%s is now %s.", self.name, model.fingerprint[:12])
        return True
