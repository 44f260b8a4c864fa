"""One bundle file in service, and the replacement of its model when the file changes."""

import sqlite3
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from celltide.data.times import format_duration
from celltide.errors import CelltideError, FileError, log
from celltide.runtime.bundle import MAX_BYTES, Bundle
from celltide.runtime.manifest import Manifest
from celltide.runtime.model import Model
from celltide.service.folder import current_mark
from celltide.service.state import State

if TYPE_CHECKING:  # it loads `cryptography`, which takes memory that only --trust needs to spend
    from celltide.service.trust import Trust

Opener = Callable[[Bundle], Model]
_HASH_DIGITS = 12  # of a fingerprint, in the log


def _purpose(manifest: Manifest) -> str:
    """Describes what a bundle gives. A new bundle may replace only one of the same purpose."""
    result = "idle windows" if manifest.idle else "forecasts"
    kpis = " and ".join(manifest.task.kpis).casefold() or "any KPI"
    step = "any step" if manifest.any_step else format_duration(manifest.task.step)
    return f"{result} of {kpis} at {step}"


def _bundle_bytes(path: Path) -> bytes:
    if not path.is_file():
        raise FileError(path, "no such bundle.")
    try:
        if path.stat().st_size > MAX_BYTES:
            raise FileError(path, f"a bundle may be at most {MAX_BYTES >> 20} MiB.")
        return path.read_bytes()
    except OSError as error:
        raise FileError(path, f"cannot be read: {error.strerror}.") from None


class _Version(NamedTuple):
    bundle: Bundle
    signature: bytes  # empty without --trust


class Slot:
    """One bundle file. The state keeps its last good bytes, which serve while the file is bad.

    With `trust`, a bundle is bad unless it is signed. That holds for the one in the state too.
    """

    def __init__(self, path: Path, state: State, opener: Opener, trust: "Trust | None" = None) -> None:
        self.path = path
        self.name = path.stem
        self.refused = False  # the file is bad at present
        self.refusals = 0
        self.swaps = 0
        self._state = state
        self._open = opener
        self._trust = trust
        self._polled_mark = self._current_marks()
        self._judged_mark: list[int | None] | None = self._polled_mark  # of the version that was last taken or refused
        self._last_good = self._stored_version()
        try:
            self._version = self._read_file()
            self.model = self._open(self._version.bundle)
        except CelltideError as error:
            if not self.revert(error):
                raise

    @property
    def is_new(self) -> bool:
        """Whether the bundle in service has yet to be kept as the last good one."""
        if self._last_good is None or self._last_good.signature != self._version.signature:
            return True
        return self._last_good.bundle.fingerprint != self._version.bundle.fingerprint

    def keep(self) -> None:
        """Makes the bundle in service the last good one."""
        if self.is_new:
            self._store(self._version)

    def keep_again(self) -> None:
        """Puts the last good bundle into a state that was started anew."""
        if self._last_good:
            self._store(self._last_good)

    def revert(self, error: Exception) -> bool:
        """Goes back to the last good bundle because of `error`. Returns False if there is none."""
        if self._last_good is None:
            return False
        self.model = self._open(self._last_good.bundle)
        self._version = self._last_good
        self._refuse(error)
        return True

    def poll(self, check: Callable[[Model], None]) -> bool:
        """Loads a changed file once it has stood still between two calls. Returns whether the model changed.

        `check` raises an error if the new model does not suit the service.
        """
        previous_mark = self._polled_mark
        self._polled_mark = self._current_marks()
        if self._polled_mark == self._judged_mark or self._polled_mark != previous_mark:
            return False
        self._judged_mark = self._polled_mark
        try:
            self._version = self._read_file()
            model = self._open(self._version.bundle)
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

    def _current_marks(self) -> list[int | None]:
        """A new signature counts as a change, so a bundle that came before its signature is tried again."""
        paths = [self.path, self._trust.signature_path(self.path)] if self._trust else [self.path]
        return [current_mark(path) for path in paths]

    def _read_file(self) -> _Version:
        if self._trust:  # the bytes are read once, and are parsed only if they are signed
            data = _bundle_bytes(self.path)
            signature = self._trust.checked_signature(self.path, data)
            bundle = Bundle(self.path, data)
        else:
            signature = b""
            bundle = Bundle(self.path)
        if self._last_good:
            new_purpose = _purpose(bundle.manifest)
            old_purpose = _purpose(self._last_good.bundle.manifest)
            if new_purpose != old_purpose:
                problem = f"it gives {new_purpose}, not {old_purpose}. To serve it, give it a name of its own."
                raise FileError(self.path, problem)
        return _Version(bundle, signature)

    def _stored_version(self) -> _Version | None:
        data = self._state.bundle(self.path)
        if not data:
            return None
        signature = self._state.bundle_signature(self.path) if self._trust else b""
        if self._trust and not self._trust.has_signed(data, signature):
            return None
        try:
            return _Version(Bundle(self.path, data), signature)
        except CelltideError:
            log.warning("warning: the state's copy of %s is damaged, so there is none to fall back on.", self.path)
            return None

    def _store(self, version: _Version) -> None:
        with self._state.transaction():
            self._state.keep_bundle(self.path, version.bundle.data, version.signature)
        self._last_good = version

    def _refuse(self, error: Exception) -> None:
        if isinstance(error, sqlite3.Error):  # the bundle may be good, so the next poll tries it again
            self._judged_mark = None
            if self.refused:
                return
        self.refused = True
        self.refusals += 1
        log.error("refused the new bundle; %s stays at %s. %s", self.name, self.model.fingerprint[:_HASH_DIGITS], error)
