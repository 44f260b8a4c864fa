"""A tiny file of each format version, which every later release must open whole. These files never change."""

import contextlib
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from celltide.runtime.loading import open_model
from celltide.service.folder import Folder
from celltide.service.policy import Policy
from celltide.service.state import State
from celltide.service.worker import Worker
from celltide_training.checkpoint import Checkpoint
from celltide_training.models import model_class
from making import as_numbers, rows, served_rows

V1, V2, V3 = (Path(__file__).with_name(version) for version in ("v1", "v2", "v3"))


def assert_as_stored(found, version=V1):
    expected = as_numbers(rows((version / "forecast.csv").read_text()))
    assert [row[:3] for row in as_numbers(found)] == [row[:3] for row in expected]
    assert [row[3:] for row in as_numbers(found)] == [pytest.approx(row[3:], rel=0.02) for row in expected]


@pytest.mark.parametrize("engine", ["native", "onnxruntime"])
@pytest.mark.parametrize("precision", ["fp32", "int8"])
@pytest.mark.parametrize("version", [V1, V2, V3])
def test_a_bundle(cli, version, engine, precision):
    flags = "--bundle", version / "model.ctide", "--engine", engine, "--precision", precision
    assert_as_stored(rows(cli("forecast", V1 / "data.csv", *flags).out), version)


@pytest.mark.parametrize(("version", "name"), [(V1, "dlinear"), (V2, "auto"), (V3, "auto")])
def test_a_checkpoint_exports_and_trains_on(cli, tmp_path, version, name):
    cli("export", version / "model.ckpt", "--out", tmp_path / "m.ctide")
    assert_as_stored(rows(cli("forecast", V1 / "data.csv", "--bundle", tmp_path / "m.ctide").out), version)
    assert name in cli("train", V1 / "data.csv", "--from", version / "model.ckpt", "--out", tmp_path / "m.ckpt").out


def test_cluster_centres(cli):
    assert [row["cluster"] for row in rows(cli("tdc", V1 / "data.csv", "--clusters", V1 / "centres.json").out)] == [
        "0",
        "0",
    ]


def test_a_service_state_gives_its_history_and_its_last_good_bundle(tmp_path):
    shutil.copy(V1 / "state.sqlite", tmp_path)
    (tmp_path / "in").mkdir()
    with contextlib.closing(State(tmp_path)) as state, contextlib.closing(Folder(tmp_path / "in", tmp_path)) as folder:
        assert state.bundle(Path("/etc/celltide/model.ctide")) == (V1 / "model.ctide").read_bytes()
        worker = Worker(state, folder, [V1 / "model.ctide"], None, open_model, {}, Policy())
        worker.tick()
    assert worker.intake.counts["read"] == 1
    assert_as_stored(served_rows(worker))


@pytest.mark.parametrize("name", ["gtcn", "amf-stgcn", "tgcn", "fmlp"])
def test_a_setting_that_a_checkpoint_lacks_means_the_old_way(cli, data, graph, tmp_path, name):
    old = model_class(name).first_version
    flags = [f"--set={setting}={value}" for setting, value in old.items()] + ["--graph", graph] * (name != "fmlp")
    cli(
        "train",
        data,
        "--model",
        name,
        *flags,
        *["--idle-below", 9] * (name == "tgcn"),
        "--steps",
        1,
        "--out",
        tmp_path / "m",
    )
    stored = Checkpoint.load(tmp_path / "m")
    lacking = replace(stored, settings={key: value for key, value in stored.settings.items() if key not in old})
    assert lacking.network().settings == stored.network().settings != model_class(name).Settings()
