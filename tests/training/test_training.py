import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import celltide
from celltide.data.readers import dispatch
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.sharding import read_share
from celltide.data.times import steps_in
from celltide.runtime.manifest import Task
from celltide_bench.running import until
from celltide_training.checkpoint import Checkpoint
from celltide_training.corpus import Corpus
from celltide_training.models import build
from celltide_training.optimizer import Optimizer
from celltide_training.workers import agree_on_attempt
from making import SPLIT, assert_same, panel_of, saved, waves


@pytest.fixture
def train(cli, data, tmp_path):
    def run(*flags, source=data, out="m.ckpt", code=0):
        own = [] if {"--from", "--resume", "--config"} & set(flags) else ["--model", "mlp", "--steps", 60]
        outcome = cli("train", source, "--out", tmp_path / out, *own, *flags, code=code)
        return outcome.err if code == 2 else Checkpoint.load(tmp_path / out)

    return run


def same(one, other):
    return all(np.array_equal(one.weights[name], other.weights[name]) for name in one.weights)


def error(checkpoint):
    return checkpoint.manifest.scores["validation"]["model"]["nmae"]


def test_a_seed_reproduces_the_result(train):
    assert same(train(), train())
    assert not same(train(), train("--seed", 1))


def test_nothing_after_until_is_seen(train, data, tmp_path):
    panel = celltide.read(data)
    panel.values[:, 360:] = -1e6
    assert same(train("--until", SPLIT), train("--until", SPLIT, source=saved(tmp_path / "t.csv", panel)))


def test_a_week_of_one_cell_is_enough_and_the_scores_are_printed(cli, tmp_path):
    data = saved(tmp_path / "t.csv", panel_of(waves(1, 168)))
    table = cli("train", data, "--model", "fmlp", "--out", tmp_path / "m.ckpt").out.splitlines()
    scores = {" ".join(line.split()[:-1]): float(line.split()[-1]) for line in table[1:]}
    assert scores["fmlp"] < scores["last value"]


def test_a_kpi_that_goes_negative_is_forecast_so(cli, train, tmp_path):
    data = saved(tmp_path / "t.csv", panel_of(waves(2, 200) - 500))
    train(source=data)
    cli("export", tmp_path / "m.ckpt", "--out", tmp_path / "m.ctide")
    assert ",-4" in cli("forecast", data, "--bundle", tmp_path / "m.ctide").out


def test_what_cannot_be_trained_is_named(train, tmp_path):
    assert "too little history" in train(source=saved(tmp_path / "t.csv", panel_of(waves(2, 50))), code=2)
    assert "varies" in train(source=saved(tmp_path / "t.csv", panel_of(np.ones((2, 200)))), code=2)
    assert "'hidden'" in train("--set", "hiden=3", code=2)
    assert "--graph" in train("--model", "gtcn", code=2)
    assert "'ghost'" in train(
        "--model", "gtcn", "--graph", saved(tmp_path / "g.csv", "source,target\nghost,S001-A\n"), code=2
    )
    assert "--idle-below" in train("--model", "tgcn", code=2)


def test_flags_win_over_the_toml_file(train, tmp_path):
    config = saved(tmp_path / "c.toml", 'model = "mlp"\nsteps = 3\nhorizon = 4\n[set]\nhidden = 7\n')
    found = train("--config", config, "--horizon", 3)
    assert (found.manifest.task.horizon, found.settings["hidden"]) == (3, 7)


@pytest.mark.parametrize(("model", "stop"), [("mlp", 25), ("mlp", 63), ("moq", 70)])
def test_ctrl_c_keeps_a_checkpoint_and_resume_ends_as_if_unbroken(train, monkeypatch, model, stop):
    flags = "--model", model, "--batch", 32
    whole, step, steps = train(*flags, out="whole.ckpt"), Optimizer.step, []

    def interrupting(*arguments):
        steps.append(step(*arguments))
        if len(steps) == stop:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Optimizer, "step", interrupting)
    assert not train(*flags, code=130).run["finished"]
    resumed = train("--resume")
    assert resumed.run["finished"]
    assert error(resumed) == pytest.approx(error(whole), rel=0.02)
    assert same(resumed, whole)


def test_minutes_caps_a_long_run(train):
    assert train("--steps", 10**7, "--minutes", 0.02).run["finished"]


def test_fine_tuning_starts_from_the_old_weights(train, checkpoint):
    assert error(train("--from", checkpoint("mlp"), "--steps", 5)) < 0.8 * error(train("--steps", 5))
    assert "horizon" in train("--from", checkpoint("mlp"), "--horizon", 5, code=2)


def test_auto_keeps_to_its_budget(cli, train, tmp_path):
    found = train("--model", "auto", "--max-kb", 200, "--steps", 10)
    cli("export", tmp_path / "m.ckpt", "--out", tmp_path / "m.ctide")
    assert (tmp_path / "m.ctide").stat().st_size < 200_000
    assert found.settings["hidden"] < 96
    assert "pre-trained on simulated" in found.manifest.scores["choice"]
    assert "no model fits" in train("--model", "auto", "--max-us", 0.01, code=2)


@pytest.mark.parametrize("setting", ["backbone=tcn", "backbone=lstm", "backbone=gclstm", "head=regression", "wide=on"])
def test_tgcn_variants_with_a_threshold_for_each_cell(cli, train, data, graph, tmp_path, setting):
    below = saved(
        tmp_path / "below.csv", "cell,threshold\n" + "".join(f"{cell},30\n" for cell in celltide.read(data).cells)
    )
    train("--model", "tgcn", "--graph", graph, "--idle-below", below, "--set", setting, "--steps", 5, "--batch", 16)
    cli("export", tmp_path / "m.ckpt", "--out", tmp_path / "m.ctide")
    assert len(cli("idle", data, "--bundle", tmp_path / "m.ctide").out.splitlines()) == 13


def test_auto_starts_from_the_starter_and_says_so(cli, data, tmp_path):
    assert "auto chose the starter's network" in cli("train", data, "--steps", 1, "--out", tmp_path / "m.ckpt").err
    scores = Checkpoint.load(tmp_path / "m.ckpt").manifest.scores["validation"]
    assert scores["model"]["nmae"] < scores["weeks_median"]["nmae"]


@pytest.mark.parametrize(
    ("model", "period", "days", "horizon"),
    [("auto", 86400, 200, "90d"), ("fmlp", 86400, 200, "28d"), ("auto", 3600, 40, "7d"), ("fmlp", 3600, 40, "7d")],
)
def test_far_horizons_and_daily_steps(tmp_path, model, period, days, horizon):
    steps = np.arange(days * 86400 // period)
    usual = 60 + 40 * np.sin(2 * np.pi * steps / (7 if period == 86400 else 24))
    panel = panel_of(usual * np.random.default_rng(0).lognormal(0, 0.03, (6, len(steps))), period=period)
    ahead = steps_in(horizon, period)
    past = panel.before(panel.end - ahead * period)
    celltide.train(
        past, tmp_path / "m.ckpt", model=model, horizon=horizon, steps=20 if model == "auto" else 400, batch=64
    )
    celltide.export(tmp_path / "m.ckpt", tmp_path / "m.ctide")
    found = celltide.forecast(past, tmp_path / "m.ctide").forecast.to_numpy().reshape(6, ahead)
    assert np.abs(found - usual[-ahead:]).mean(axis=0).max() < 15


def test_no_lag_is_clipped_beyond_a_day():
    network = build("mlp", Task((), 3600, 336, 60), {})
    places = network.days_back(range(1, 8), 2)
    assert ((places - np.arange(-2, 26)) % 24 == 0).all()


def test_a_wild_reading_is_a_gap_in_training_too(cli, train, data, tmp_path):
    panel = celltide.read(data)
    found = []
    for value in (np.nan, 4294967295):
        panel.values[3, 200] = value
        found.append(train(source=saved(tmp_path / "t.csv", panel)))
    assert same(*found)


def test_fmlp_scales_what_is_above_the_mean_in_training_alone():
    network = build("fmlp", Task((), 3600, 336, 2), {"scaling": 0.5, "dropout": 0, "shortcut": False})
    series, seen = torch.randn(4, len(network.lags)), []
    network.filter.register_forward_pre_hook(lambda _, given: seen.append(given))
    for mode in (network.train, network.eval):
        mode()(series, None, None)
    assert torch.equal(seen[0][0], torch.where(series > 0, series / 2, series))
    assert all(torch.equal(own, series) for own in (seen[0][1], *seen[1]))


def test_moqs_penalties_weigh_on_the_careful_experts():
    def penalised(**settings):
        return build("moq", Task((), 3600, 336, 1), settings).penalised(
            torch.ones(20_000, 1, 2 if "quantiles" in settings else 4)
        )

    torch.manual_seed(0)
    assert penalised()[0, 0].tolist() == [0.25, 0.5, 0.75, 1]
    assert (penalised(penalty="none") == 1).all()
    assert penalised(penalty="noise", quantiles="0.5,0.8").var(dim=0)[0].tolist() == pytest.approx([2, 0.5], rel=0.05)


def test_a_device_that_is_not_there_is_named(train):
    assert "--device cpu" in train("--device", "cuda:99", code=2)
    assert "auto, cpu" in train("--device", "tpu", code=2)


def test_workers_agree_on_an_attempt_whatever_their_machines_have_counted():
    store = torch.distributed.HashStore()
    store.set("ticket of 1", str(store.add("tickets", 1)))  # of a worker that died before it was answered
    for expected in (1, 2):
        with ThreadPoolExecutor(3) as pool:
            assert list(pool.map(lambda rank: agree_on_attempt(store, rank, 3), range(3))) == [expected] * 3


def test_a_worker_parses_only_the_files_that_hold_its_cells(tmp_path, monkeypatch):
    panel = panel_of(waves(8, 50))
    parsed = []
    panel.values[:2, :5] = np.nan
    for row in range(8):
        own = panel.rows(slice(row, row + 1))
        saved(
            tmp_path / f"{row}.csv",
            replace(own, values=own.values[:, 5:], first=own.first + 5 * 3600) if row < 2 else own,
        )
    read_kind = dispatch._read_kind
    monkeypatch.setattr(dispatch, "_read_kind", lambda path, *rest: parsed.append(path) or read_kind(path, *rest))
    posted, barrier = [None] * 4, threading.Barrier(4)

    def share(rank):
        def gather(value):
            posted[rank] = value
            barrier.wait(30)
            return posted

        (found,) = read_share([tmp_path], ReadOptions(share=(rank, 4), up_to_origin=True), gather)
        return found

    with ThreadPoolExecutor(4) as pool:
        for rank, found in enumerate(pool.map(share, range(4))):
            assert_same(found, panel.rows(slice(2 * rank, 2 * rank + 2)))
    assert len(parsed) == 8


def test_a_corpus_on_disk_cuts_the_same_windows():
    panel = panel_of(waves(9, 50))
    pieces = (panel.with_cells(panel.cells[at : at + 3]) for at in (0, 3, 6))
    cuts = [
        corpus.cut(np.array([8, 0, 4]), np.array([50, 3, 20]), 10) for corpus in map(Corpus, (iter([panel]), pieces))
    ]
    np.testing.assert_array_equal(*cuts)
    np.testing.assert_array_equal(cuts[0][0], panel.values[8, 40:])


def torchrun(data, out, *flags, restarts=0):
    launch = [
        "--nproc-per-node",
        2,
        "--max-restarts",
        restarts,
        "--rdzv-backend",
        "c10d",
        "--rdzv-endpoint",
        "127.0.0.1:0",
    ]
    words = [
        *launch,
        "--local-addr",
        "127.0.0.1",
        "-m",
        "celltide",
        "train",
        data,
        "--model",
        "mlp",
        "--out",
        out,
        *flags,
    ]
    command, loopback = [sys.executable, "-m", "torch.distributed.run", *map(str, words)], {"GLOO_SOCKET_IFNAME": "lo"}
    return subprocess.Popen(command, env=os.environ | loopback, stderr=subprocess.PIPE, text=True)


def test_a_worker_with_no_cell_does_not_hang(data, tmp_path):
    process = torchrun(data, tmp_path / "m.ckpt", "--cells", "S001-A", "--steps", 20)
    log = process.communicate(timeout=240)[1]
    assert process.returncode == 0, log
    assert Checkpoint.load(tmp_path / "m.ckpt").run["finished"]


def test_two_workers_resume_after_a_kill_and_match_one(cli, train, data, tmp_path):
    flags, out = ("--until", SPLIT, "--steps", 1200), tmp_path / "two.ckpt"
    process = torchrun(data, out, *flags, "--batch", 128, restarts=1)
    until(lambda: out.exists() or process.poll() is not None, 240, pause=0.005)
    tasks = Path(f"/proc/{process.pid}/task").glob("*/children")
    os.kill(max(int(child) for task in tasks for child in task.read_text().split()), signal.SIGKILL)
    log = process.communicate(timeout=240)[1]
    assert process.returncode == 0, log
    assert "resuming at step" in log
    train(*flags)
    errors = []
    for name in ("two", "m"):
        cli("export", tmp_path / f"{name}.ckpt", "--out", tmp_path / "m.ctide")
        errors.append(
            float(
                cli("evaluate", data, "--bundle", tmp_path / "m.ctide", "--since", SPLIT).out.splitlines()[1].split()[1]
            )
        )
    assert errors[0] == pytest.approx(errors[1], rel=0.02)
