"""No result replaces a file that it is made from."""

import json
import shutil
from pathlib import Path

import pytest

import celltide
from celltide.runtime.starter import STARTER
from making import SPLIT

INPUTS = {
    "limits.csv": "cell,threshold\nS001-A,50\n",
    "awake.txt": "S001-A\n",
    "sites.csv": "cell,lat,lon\nS001-A,48,11\n",
    "graph.csv": "source,target\nS001-A,S001-B\n",
    "log.csv": "time,cell,subscriber\n2026-01-05T00:00:00Z,A,1\n",
    "net.py": "class Net: ...\n",
    "run.toml": "steps = 1\n",
    "map.svg": "source,target\n",
    "m.ckpt": "weights",
    "m.engine": "weights",
    "centres.json": "{}",
}


@pytest.fixture(autouse=True)
def files(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("folder/deep").mkdir(parents=True)
    Path("links").mkdir()
    for name, text in INPUTS.items():
        Path(name).write_text(text)
    shutil.copy(data, "kpis.csv")
    shutil.copy(data, "folder/deep/part.csv")
    shutil.copy(STARTER, "m.ctide")
    Path("soft.csv").symlink_to("kpis.csv")
    Path("hard.csv").hardlink_to("kpis.csv")
    Path("links/kpis.csv").symlink_to(tmp_path / "kpis.csv")
    Path("alias").symlink_to("folder")


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "line",
    [
        "forecast kpis.csv --out ./folder/../kpis.csv",
        "forecast kpis.csv --out soft.csv",
        "forecast soft.csv --out kpis.csv",
        "forecast kpis.csv --out hard.csv",
        "forecast folder --out alias/deep/part.csv",
        "forecast links --out kpis.csv",
        "forecast kpis.csv --bundle m.ctide --out m.ctide",
        "forecast kpis.csv --above limits.csv --out limits.csv",
        "idle kpis.csv --idle-below limits.csv --out limits.csv",
        "idle kpis.csv --idle-below 5 --keep-awake awake.txt --out awake.txt",
        "unusual kpis.csv --out kpis.csv",
        "imbalance kpis.csv --graph graph.csv --load 5 --out graph.csv",
        f"evaluate kpis.csv --since {SPLIT} --clusters centres.json --out centres.json",
        f"compare kpis.csv --since {SPLIT} m.ctide m.ctide --out m.ctide",
        "unusual kpis.csv --exclude limits.csv --out limits.csv",
        "convert kpis.csv --groups limits.csv --out limits.csv",
        "tdc kpis.csv --out kpis.csv",
        "inspect m.ctide --out m.ctide",
        "events log.csv --out log.csv",
        "graph --handovers graph.csv --out graph.csv",
        "graph --correlation folder --out folder/deep/part.csv",
        "cluster kpis.csv --centres kpis.csv",
        "report kpis.csv --sites sites.csv --out sites.csv",
        "plot kpis.csv --graph map.svg --out map.svg",
        "build-engine m.ctide --out m.ctide",
        "bench m.ctide --out m.ctide",
        "train kpis.csv --out kpis.csv",
        "train kpis.csv --model net.py:Net --out net.py",
        "train kpis.csv --config run.toml --out run.toml",
        "export m.ckpt --out m.ckpt",
        "export m.engine --tensorrt --out m.ctide",
    ],
)
def test_a_command_keeps_its_inputs(cli, line):
    before = contents()
    assert "would replace" in cli(*line.split(), code=2).err
    assert contents() == before


def test_the_file_on_standard_input_is_an_input(cli, monkeypatch):
    with Path("kpis.csv").open() as stream:
        monkeypatch.setattr("sys.stdin", stream)
        assert "standard input" in cli("forecast", "-", "--out", "kpis.csv", code=2).err


@pytest.mark.parametrize(
    "line",
    [
        "simulate --out new.csv --sites ./new.csv",
        "simulate --sites new.csv --events new.csv",
        "cluster kpis.csv --centres new.csv --out new.csv",
        "export m.ckpt --tensorrt --out new.engine",
    ],
)
def test_two_results_cannot_share_a_file(cli, line):
    assert "both" in cli(*line.split(), code=2).err
    assert not list(Path().glob("new.*"))


@pytest.mark.parametrize(
    "call",
    [
        lambda: celltide.train(["kpis.csv"], out="soft.csv"),
        lambda: celltide.train(iter(["folder"]), out="folder/deep/part.csv"),
        lambda: celltide.train("kpis.csv", graph="graph.csv", out="graph.csv"),
        lambda: celltide.cluster("folder", centres="alias/deep/part.csv"),
        lambda: celltide.make_graph(sites="sites.csv", out="sites.csv"),
        lambda: celltide.report("kpis.csv", above="limits.csv", out="limits.csv"),
        lambda: celltide.report("kpis.csv", celltide.load("m.ctide", step="1h"), out="m.ctide"),
        lambda: celltide.plot("kpis.csv", graph="map.svg", out="map.svg"),
        lambda: celltide.train("kpis.csv", exclude="limits.csv", out="limits.csv"),
        lambda: celltide.cluster("kpis.csv", groups="limits.csv", centres="limits.csv"),
        lambda: celltide.make_graph("kpis.csv", groups="limits.csv", out="limits.csv"),
        lambda: celltide.report("kpis.csv", exclude="limits.csv", out="limits.csv"),
        lambda: celltide.plot("kpis.csv", exclude="map.svg", out="map.svg"),
        lambda: celltide.export("m.ckpt", out="./m.ckpt"),
    ],
)
def test_a_function_keeps_its_inputs(call):
    before = contents()
    with pytest.raises(celltide.CelltideError, match="would replace"):
        call()
    assert contents() == before


def test_what_may_be_replaced(cli):
    cli("convert", "kpis.csv", "--step", "1d", "--out", "kpis.csv")
    assert celltide.read("kpis.csv").period == 86400
    for _ in range(2):  # an earlier result, though a KPI has its name
        cli("forecast", "folder", "--kpi", "traffic", "--out", "traffic")
    cli("simulate", "--days", 1, "--out", "/dev/null", "--sites", "/dev/null")


@pytest.mark.parametrize("line", ["inspect kpis.csv", f"evaluate kpis.csv --since {SPLIT} --every 24"])
def test_a_report_is_json_under_such_an_ending(cli, line):
    expected = json.loads(cli(*line.split(), "--json").out)
    cli(*line.split(), "--out", "report.json")
    assert json.loads(Path("report.json").read_text()) == expected
    cli(*line.split(), "--out", "report.jsonl")
    assert list(map(json.loads, Path("report.jsonl").read_text().splitlines())) == [expected]
