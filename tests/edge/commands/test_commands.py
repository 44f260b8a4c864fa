import json
import os
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import celltide
from celltide.runtime.starter import FOLDER
from making import SPLIT, panel_of, resealed, rows, saved, waves


def test_every_command_has_help(cli):
    commands = re.findall(r"^  ([a-z][a-z-]+)  ", cli("--help").out, re.MULTILINE)
    assert len(commands) == 21
    for command in commands:
        assert cli(command, "--help").out.startswith(f"usage: celltide {command}")


def test_forecast_is_the_api_on_the_last_window(cli, data, bundle):
    found, panel = rows(cli("forecast", data, "--bundle", bundle("tdanet")).out), celltide.read(data)
    assert list(found[0]) == ["cell", "origin", "time", "forecast", "lower", "upper", "peak"]
    assert [(row["origin"], row["time"]) for row in found[:2]] == [
        ("2026-01-22T23:00:00Z", f"2026-01-23T0{n}:00:00Z") for n in (0, 1)
    ]
    expected = celltide.load(bundle("tdanet")).predict(panel.series()[:, -336:], panel.times[-1])
    np.testing.assert_array_equal(np.array([row["forecast"] for row in found], np.float32), expected.ravel())


@pytest.mark.parametrize("model", ["slotmix", "gtcn"])
def test_since_uses_only_the_past(cli, data, bundle, tmp_path, model):
    past = saved(tmp_path / "past.csv", celltide.read(data).before(1_768_867_200))
    every = rows(cli("forecast", data, "--bundle", bundle(model), "--since", SPLIT).out)
    assert min(row["time"] for row in every) == SPLIT
    assert [row for row in every if row["origin"] == "2026-01-19T23:00:00Z"] == rows(
        cli("forecast", past, "--bundle", bundle(model)).out
    )


def test_a_cell_with_no_measurement_gets_a_warning_and_no_number(cli, bundle, tmp_path):
    values = waves(2, 400)
    values[1, 10:] = np.nan
    outcome = cli("forecast", saved(tmp_path / "t.csv", panel_of(values)), "--bundle", bundle("fmlp"))
    assert [row["forecast"] == "" for row in rows(outcome.out)] == [False, False, True, True]
    assert "'c001'" in outcome.err


def test_a_step_or_a_kpi_that_does_not_match_is_named(cli, bundle, tmp_path):
    path = saved(tmp_path / "t.csv", panel_of(waves(1, 99), period=900))
    assert "--step 1h" in cli("forecast", path, "--bundle", bundle("fmlp"), code=2).err
    path = saved(tmp_path / "t.csv", panel_of(waves(1, 99), kpis=["users"]))
    assert "'traffic'" in cli("forecast", path, "--bundle", bundle("fmlp"), code=2).err


def test_a_bundle_remembers_how_its_data_was_resampled(cli, tmp_path):
    fine = saved(tmp_path / "fine.csv", panel_of(waves(2, 700), period=900))
    reading = "--step", "1h", "--aggregate", "mean"
    cli("train", fine, *reading, "--model", "dlinear", "--steps", 5, "--out", tmp_path / "m.ckpt")
    cli("export", tmp_path / "m.ckpt", "--out", tmp_path / "m.ctide")
    cli("convert", fine, *reading, "--out", tmp_path / "coarse.csv")
    assert (
        len({cli("forecast", path, "--bundle", tmp_path / "m.ctide").out for path in (fine, tmp_path / "coarse.csv")})
        == 1
    )


def test_evaluate_follows_the_protocol(cli, bundle, tmp_path):
    values = np.vstack([waves(3, 400), np.full(400, 5)])
    values[0, -1] = np.nan
    path = saved(tmp_path / "t.csv", panel_of(values))
    scores = json.loads(cli("evaluate", path, "--bundle", bundle("ven"), "--since", SPLIT, "--json").out)
    firsts, unit = np.arange(360, 399), values[:3, :360].std(axis=1)[:, None, None]
    ahead, model = firsts[:, None] + np.arange(2), celltide.load(bundle("ven"))
    own = [model.predict(values[:3, first - 336 : first], panel_of(values).times[first - 1]) for first in firsts]
    rules = {"model": np.stack(own, 1), "last_value": values[:3, firsts - 1, None], "yesterday": values[:3, ahead - 24]}
    for name, forecast in rules.items():
        assert scores[name]["nmae"] == pytest.approx(np.nanmean(np.abs(forecast - values[:3, ahead]) / unit), rel=1e-5)
    level = np.quantile(values[:3, :360], 0.95, axis=1)[:, None, None]
    assert scores["yesterday"]["peak_recall"] == pytest.approx(
        (rules["yesterday"] >= level)[values[:3, ahead] >= level].mean()
    )
    assert scores["cells"] == 3
    median = np.median([values[:3, ahead - 24 * day] for day in range(1, 8)], axis=0)
    error = np.abs(median - values[:3, ahead])
    seasonal = np.abs(values[:3, 24:360] - values[:3, :336]).mean(axis=1)
    expected = {
        "mae": np.nanmean(error),
        "rmse": np.nanmean(error**2) ** 0.5,
        "mase": (np.nanmean(error, (1, 2)) / seasonal).mean(),
    }
    assert {name: scores["weeks_median"][name] for name in expected} == pytest.approx(expected, rel=1e-5)
    bands = [model.forecast(values[:3, :first], panel_of(values).times[first - 1]) for first in firsts]
    low, high = ((values[:3, ahead] - np.stack([band[edge] for band in bands], 1)) / unit for edge in (1, 2))
    pinball = np.nanmean([np.maximum(0.1 * low, -0.9 * low), np.maximum(0.9 * high, -0.1 * high)])
    assert scores["model"]["band_loss"] == pytest.approx(pinball, rel=1e-4)


def test_scoring_days_that_a_model_trained_on_is_warned_of(cli, data, bundle):
    for since, warned in {SPLIT: False, "2026-01-19T23:00:00Z": True}.items():
        assert ("flatter" in cli("evaluate", data, "--bundle", bundle("mlp"), "--since", since).err) == warned
        assert ("flatter" in cli("compare", data, "--since", since, bundle("mlp"), bundle("mlp")).err) == warned


def test_the_error_for_each_cluster(cli, data, tmp_path):
    cli("cluster", data, "-k", 2, "--centres", tmp_path / "c.json")
    scores = celltide.evaluate(data, since=SPLIT, clusters=tmp_path / "c.json")
    groups = scores["nmae_by_cluster"]
    assert sum(group["cells"] for group in groups) == 12
    assert sum(group["cells"] * group["nmae"] for group in groups) / 12 == pytest.approx(
        scores["model"]["nmae"], rel=0.02
    )


def test_compare_gates_a_rollout(cli, data, bundle, tmp_path):
    good, poor = bundle("slotmix"), tmp_path / "poor.ctide"
    cli("train", data, "--model", "mlp", "--steps", 1, "--out", tmp_path / "poor.ckpt")
    cli("export", tmp_path / "poor.ckpt", "--out", poor)
    assert "better" in cli("compare", data, "--since", SPLIT, poor, good).out
    assert "no worse" in cli("compare", data, "--since", SPLIT, good, good).out
    assert "S001-A" in cli("compare", data, "--since", SPLIT, good, poor, code=1).out
    other = saved(tmp_path / "other.ctide", resealed(good, task={"kpis": ("users",)}))
    assert "KPI" in cli("compare", data, "--since", SPLIT, good, other, code=2).err


def test_inspect_knows_checkpoints_and_bundles(cli, checkpoint, bundle):
    for kind, path in {"checkpoint": checkpoint("ven"), "bundle": bundle("ven")}.items():
        facts = json.loads(cli("inspect", path, "--json").out)
        assert (facts["kind"], facts["model"], facts["step"]) == (kind, "ven", "1h")


@pytest.mark.parametrize("step", [60, 300, 900, 1200, 3600, 21600, 86400])
def test_the_starter_beats_the_naive_rules_on_a_network_it_never_saw(cli, tmp_path, step):
    cli(
        "simulate",
        "--out",
        tmp_path / "t.csv",
        "--step",
        f"{step}s",
        "--days",
        {86400: 300, 21600: 60}.get(step, 16),
        "--cells",
        9,
        "--seed",
        77,
    )
    since = "2026-08-01" if step == 86400 else SPLIT
    outcome = cli("evaluate", tmp_path / "t.csv", "--since", since, "--every", 7 if step < 900 else 1, "--json")
    scores = json.loads(outcome.out)
    assert "starter" in outcome.err
    assert scores["model"]["nmae"] < min(scores[rule]["nmae"] for rule in ("last_value", "yesterday", "weeks_median"))
    assert 0.68 < scores["model"]["coverage"] < 0.92


def test_the_starter_is_small_and_knows_its_limits(cli, tmp_path):
    assert sum(path.stat().st_size for path in FOLDER.iterdir()) < 2e6
    panel = panel_of(waves(1, 99))
    assert "--step" in cli("forecast", saved(tmp_path / "t.csv", replace(panel, period=420)), code=2).err
    assert "168 steps" in cli("forecast", saved(tmp_path / "t.csv", panel), "--horizon", "8d", code=2).err


ONLY_NUMPY = """
import sys
from celltide.errors import EXTRAS
sys.modules.update(dict.fromkeys([*EXTRAS, "scipy"]))
from celltide.cli import main
sys.exit(main(sys.argv[1:]))
"""


def test_the_base_install_needs_only_numpy(data, bundle, checkpoint, graph, tmp_path):
    def run(*words):
        return subprocess.run([sys.executable, "-c", ONLY_NUMPY, *map(str, words)], capture_output=True, text=True)

    model = "--bundle", bundle("fmlp")
    for words in (
        ["--help"],
        ["forecast", data],
        ["evaluate", data, *model, "--since", SPLIT],
        ["imbalance", data, *model, "--graph", graph, "--load", 50],
        ["tdc", data],
        ["unusual", data],
        ["idle", data, "--idle-below", 20],
        ["idle", data, "--bundle", bundle("tgcn")],
        ["forecast", data, "--bundle", bundle("gtcn")],
        ["inspect", checkpoint("fmlp")],
        ["simulate", "--days", 1],
        ["bench", "--suite", "latency", "--cells", 1, "--seconds", 0.01],
    ):
        done = run(*words)
        assert done.returncode == 0, done.stderr
    for extra, words in {
        "train": ["train", data, "--out", tmp_path / "m.ckpt"],
        "onnx": ["forecast", data, *model, "--engine", "onnxruntime"],
        "serve": ["serve", "--watch", tmp_path, "--state", tmp_path / "state"],
    }.items():
        done = run(*words)
        assert (done.returncode, f"'{extra}' extra" in done.stderr) == (2, True), done.stderr


@pytest.mark.parametrize("model", ["fmlp", "gtcn", "tgcn"])
def test_opening_a_model_loads_no_reader(bundle, model):
    words = [sys.executable, "-c", "import sys, celltide; celltide.load(sys.argv[1]); print(*sys.modules)"]
    loaded = subprocess.run([*words, bundle(model)], capture_output=True, text=True, check=True).stdout.split()
    assert "celltide.runtime.model" in loaded
    assert "celltide.data.readers" not in loaded


def test_names_come_out_as_utf8_in_an_ascii_locale(tmp_path):
    data = saved(tmp_path / "t.csv", panel_of([[1, 2]], ["Zürich"], kpis=["de\u0301bit"]))
    words = [sys.executable, "-m", "celltide", "convert", data, "--kpi", "d\u00e9bit"]
    done = subprocess.run(words, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert [row["cell"] for row in rows(done.stdout.decode())] == ["Zürich"] * 2
