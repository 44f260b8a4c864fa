import contextlib
import os
from types import SimpleNamespace

import pytest

from celltide.runtime.loading import open_model
from celltide.service import intake
from celltide.service.folder import Folder
from celltide.service.policy import Policy
from celltide.service.state import State
from celltide.service.worker import Worker
from making import saved, served_rows


@pytest.fixture
def box(tmp_path, monkeypatch, bundle, cli):
    """A worker in this process, which takes files at once and works only when a test tells it to."""
    for name in ("SETTLE_SECONDS", "DOUBT_SECONDS"):
        monkeypatch.setattr(intake, name, 0)
    (watched := tmp_path / "in").mkdir()
    stack, landed = contextlib.ExitStack(), []

    def start(*bundles, policy=None, **reading):
        stack.close()
        own.state = stack.enter_context(contextlib.closing(State(tmp_path / "state")))
        folder = stack.enter_context(contextlib.closing(Folder(watched, tmp_path / "state")))
        paths = [bundle(path) if isinstance(path, str) else path for path in bundles]
        own.worker = Worker(own.state, folder, paths, None, open_model, reading, policy or Policy())
        return own.worker

    def land(name, content):
        landed.append(name)
        os.utime(saved(watched / name, content), (len(landed), len(landed)))

    def served(route="forecasts"):
        own.worker.tick()
        assert not own.worker.failing
        return served_rows(own.worker, route)

    own = SimpleNamespace(start=start, land=land, served=served, watched=watched, stop=stack.close)
    with stack:
        yield own
