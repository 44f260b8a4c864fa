"""A folder that sends no events, as a network mount does, is watched at little cost."""

import contextlib
import os
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from celltide.errors import CelltideError
from celltide.service import folder as folder_module
from celltide.service.file_events import FileEvents
from celltide.service.folder import Folder

OLD_FILES = 600


@pytest.fixture
def mount(request, tmp_path, monkeypatch):
    """A folder of many files that have all been read. No full scan comes unless a test asks for one."""
    if not getattr(request, "param", None):
        monkeypatch.setattr(FileEvents, "watch", lambda *_: True)
    (tmp_path / "node").mkdir()
    for index in range(OLD_FILES):
        (tmp_path / "node" / f"{index:04}.csv").write_text("old")
    seen = set()
    checked = []
    file_mark = folder_module.file_mark
    monkeypatch.setattr(folder_module, "file_mark", lambda path: checked.append(path) or file_mark(path))

    def glance():
        folder._next_glance = 0
        return folder.wait(0)

    def scan(full=False):
        folder._next_full_scan = 0 if full else float("inf")
        arrivals, gone = folder.scan(np.array(sorted(seen), np.int64))
        folder._next_full_scan = float("inf")
        seen.difference_update(gone.tolist())
        seen.update(arrival.mark for arrival in arrivals)
        return [arrival.path.name for arrival in arrivals]

    with contextlib.closing(Folder(tmp_path, tmp_path / "state")) as folder:
        assert len(scan()) == OLD_FILES
        checked.clear()
        yield SimpleNamespace(glance=glance, scan=scan, seen=seen, checked=checked, node=tmp_path / "node")


def test_a_new_file_is_found_without_checking_the_old_ones(mount):
    (mount.node / "new.csv").write_text("new")
    assert mount.glance()
    assert mount.scan() == ["new.csv"]
    assert len(set(mount.checked)) < OLD_FILES / 5


def test_a_quiet_folder_is_not_listed(mount, monkeypatch):
    monkeypatch.setattr(folder_module, "_CLOCK_TICK_SECONDS", 1e9)
    monkeypatch.setattr(os, "scandir", None)
    assert not mount.glance()
    assert mount.scan() == []


def test_new_subfolders_replaced_files_and_deleted_ones_are_noticed(mount):
    (mount.node / "day").mkdir()
    (mount.node / "day/new.csv").write_text("new")
    (mount.node / "draft.part").write_text("corrected")
    (mount.node / "draft.part").replace(mount.node / "0000.csv")
    (mount.node / "0001.csv").unlink()
    assert mount.glance()
    assert mount.scan() == ["0000.csv", "new.csv"]
    assert len(mount.seen) == OLD_FILES


def test_a_file_that_is_overwritten_each_step_is_noticed_at_a_glance(mount):
    for step in range(1, 4):
        (mount.node / "latest.csv").write_text("x" * step)
        assert mount.glance()
        assert mount.scan() == ["latest.csv"]


def test_an_old_file_that_is_rewritten_in_place_waits_for_a_full_scan(mount):
    (mount.node / "0000.csv").write_text("corrected")
    assert mount.scan() == []
    assert mount.scan(full=True) == ["0000.csv"]


@pytest.mark.parametrize("mount", ["with events"], indirect=True)
def test_with_events_it_does_not_wait(mount):
    (mount.node / "0000.csv").write_text("corrected")
    assert mount.glance()
    assert mount.scan() == ["0000.csv"]


def test_a_file_that_lands_within_one_tick_of_a_coarse_clock_is_found(mount, monkeypatch):
    monkeypatch.setattr(folder_module, "_folder_version", lambda _: (0,))
    mount.scan()
    (mount.node / "new.csv").write_text("new")
    later = time.monotonic() + 3
    monkeypatch.setattr(time, "monotonic", lambda: later)
    assert mount.glance()
    assert mount.scan() == ["new.csv"]
    assert not mount.glance()


def test_files_that_were_forgotten_arrive_again(mount):
    mount.seen.clear()
    assert len(mount.scan()) == OLD_FILES


def test_a_folder_that_the_unit_hides_is_explained(tmp_path, monkeypatch):
    monkeypatch.setenv("INVOCATION_ID", "1")
    with pytest.raises(CelltideError, match="BindReadOnlyPaths"):
        Folder(Path("/var/tmp/celltide-has-no-such-folder"), tmp_path)
