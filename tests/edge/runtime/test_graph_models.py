import json
import random
import re
from dataclasses import replace

import numpy as np
import pytest

import celltide
from celltide.runtime.bundle import Bundle
from celltide.runtime.idle_windows import longest_run
from making import ORIGIN, SPLIT, panel_of, rows, saved, waves

COMMANDS = {"amf-stgcn": "forecast", "gtcn": "forecast", "tgcn": "idle"}


def shuffled(path, to):
    header, *lines = path.read_text().splitlines()
    random.Random(0).shuffle(lines)
    return saved(to, "\n".join([header, *lines]))


@pytest.mark.parametrize("name", COMMANDS)
def test_order_never_changes_a_result(cli, data, graph, bundle, tmp_path, name):
    flags = ["--graph", shuffled(graph, tmp_path / "g.csv")] * (name != "amf-stgcn")
    mixed = cli(COMMANDS[name], shuffled(data, tmp_path / "t.csv"), "--bundle", bundle(name), *flags)
    assert mixed.out == cli(COMMANDS[name], data, "--bundle", bundle(name)).out


@pytest.mark.parametrize("name", ["amf-stgcn", "gtcn"])
def test_a_missing_cell_does_not_spoil_its_neighbours(data, bundle, name):
    model, panel = celltide.load(bundle(name)), celltide.read(data)
    history = panel.series()[:, -336:]
    whole, without = model.predict(history, ORIGIN), model.predict(history[:0:-1], ORIGIN, panel.cells[:0:-1])[::-1]
    moved = np.abs(without - whole[1:]) / np.nanstd(history[1:], axis=1, keepdims=True)
    assert 0 < moved.max() < 0.3


def test_new_cells(cli, data, bundle, tmp_path):
    panel = celltide.read(data)
    changed = saved(tmp_path / "t.csv", panel_of(panel.values, ["new", *panel.cells[1:]]))
    assert "'new'" in cli("forecast", changed, "--bundle", bundle("amf-stgcn"), code=2).err
    outcome = cli("forecast", changed, "--bundle", bundle("gtcn"))
    assert all(row["forecast"] for row in rows(outcome.out))
    assert "'S001-A'" in outcome.err


def test_only_models_that_allow_it_take_a_new_graph(cli, data, graph, bundle):
    for name, why in {"amf-stgcn": "Train again", "fmlp": "takes no --graph"}.items():
        assert why in cli("forecast", data, "--bundle", bundle(name), "--graph", graph, code=2).err


@pytest.mark.parametrize(
    ("idle", "window"), [("011011", (1, 3)), ("101110", (2, 5)), ("000000", (0, 0)), ("111111", (0, 6))]
)
def test_the_longest_run_and_the_earliest_win(idle, window):
    assert longest_run(np.array(list(idle)) == "1") == window


def test_idle(cli, data, bundle, tmp_path):
    def found(*flags, source=data):
        return rows(cli("idle", source, "--bundle", bundle("tgcn"), *flags).out)

    every = found("--since", SPLIT)
    assert list(every[0]) == ["cell", "origin", "confidence", "idle", "start", "end", "risk", "reason"]
    assert {row["idle"] for row in every} == {"0", "1"}
    assert all(row["origin"] < row["start"] < row["end"] for row in every)
    assert [row["idle"] for row in found("--confidence", 0, "--keep-awake", "S001-*")] == ["0"] * 3 + ["1"] * 9
    panel = celltide.read(data)
    panel.values[0, -1] = np.nan
    assert found("--confidence", 0, source=saved(tmp_path / "down.csv", panel))[0]["idle"] == "0"
    assert "'S9'" in cli("idle", data, "--bundle", bundle("tgcn"), "--keep-awake", "S9", code=2).err


def test_idle_scores(cli, data, bundle):
    scores = json.loads(cli("evaluate", data, "--bundle", bundle("tgcn"), "--since", SPLIT, "--json").out)
    assert scores["always_idle"]["recall"] == 1
    assert scores["model"]["f1"] > scores["always_idle"]["f1"]
    assert scores["model"]["demand_in_sleep"] < scores["always_idle"]["demand_in_sleep"]


LOG = """time,cell,subscriber
2026-01-05T01:10:00Z,B,ann
2026-01-05T00:05:00Z,A,ann
2026-01-05T00:06:00Z,A,ann
2026-01-05T00:07:00Z,A,bob
2026-01-05T01:20:00Z,A,bob
"""


def test_events_are_counted(cli, tmp_path):
    assert cli("events", saved(tmp_path / "log.csv", LOG), "--step", "1h").out.splitlines() == [
        "time,cell,demand,subscribers,arriving,staying,departing,arriving_demand",
        "2026-01-05T00:00:00Z,A,3,2,2,0,0,3",
        "2026-01-05T00:00:00Z,B,0,0,0,0,0,0",
        "2026-01-05T01:00:00Z,A,1,1,0,1,1,0",
        "2026-01-05T01:00:00Z,B,1,1,1,0,0,1",
    ]
    edges = rows(cli("graph", "--events", tmp_path / "log.csv", "--step", "1h").out)
    assert [list(edge.values()) for edge in edges if edge["source"] != edge["target"]] == [
        ["A", "B", "1", "2026-01-05T01:00:00Z"]
    ]


@pytest.mark.parametrize("flags", [["gtcn", "--kpi", "demand"], ["tgcn", "--idle-below", 4, "--horizon", 4]])
def test_from_an_event_log_to_a_forecast(cli, tmp_path, flags):
    log, counts, graph, checkpoint, bundle = (
        tmp_path / name for name in ("log.csv", "t.csv", "g.csv", "m.ckpt", "m.ctide")
    )
    cli("simulate", "--cells", 6, "--days", 9, "--step", "1h", "--events", log)
    saved(log, re.sub(r",(u\d+)$", r",imsi-\1", log.read_text(), flags=re.MULTILINE))
    said = cli("events", log, "--step", "1h", "--out", counts).err.encode()
    cli("graph", "--events", log, "--step", "1h", "--out", graph)
    cli("train", counts, "--model", *flags, "--graph", graph, "--steps", 10, "--batch", 16, "--out", checkpoint)
    cli("export", checkpoint, "--out", bundle)
    assert len({row["cell"] for row in rows(cli(COMMANDS[flags[0]], counts, "--bundle", bundle).out)}) == 6
    subscribers = {row["subscriber"] for row in rows(log.read_text())}
    assert len(subscribers) > 20
    assert all(name.startswith("imsi-") for name in subscribers)
    written = [said, checkpoint.read_bytes(), *map(Bundle(bundle).read, Bundle(bundle).sizes())]
    assert not any(b"imsi-" in data for data in written)


def test_a_graph_with_local_times_follows_the_zone(cli, data, bundle, tmp_path):
    def forecast(stamp, *flags):
        graph = saved(tmp_path / "g.csv", f"source,target,weight,time\nS001-A,S004-C,1,2026-01-{stamp}\n")
        return cli("forecast", data, "--bundle", bundle("gtcn"), "--graph", graph, *flags).out

    assert forecast("23 08:00", "--timezone", "Asia/Tokyo") == forecast("22T23:00Z") != forecast("23 08:00")


def test_the_default_model_listens_to_its_neighbours(cli, tmp_path):
    """Every second cell repeats what the one before it did an hour earlier."""
    leaders = waves(6, 481)
    data = saved(tmp_path / "t.csv", panel_of(np.stack([leaders[:, 1:], leaders[:, :-1]], 1).reshape(12, -1)))
    graph = saved(tmp_path / "g.csv", "source,target\n" + "".join(f"c{n + 1:03},c{n:03}\n" for n in range(0, 12, 2)))
    errors = []
    for flags in ({}, {"graph": graph}):
        celltide.train(
            data, tmp_path / "m.ckpt", horizon=1, until=SPLIT, steps=500, batch=64, learning_rate=2e-3, **flags
        )
        celltide.export(tmp_path / "m.ckpt", tmp_path / "m.ctide")
        errors.append(celltide.evaluate(data, tmp_path / "m.ctide", since=SPLIT))
    assert errors[1]["engine"] == "native"
    assert errors[1]["model"]["nmae"] < 0.93 * errors[0]["model"]["nmae"]


def test_amf_stgcn_reads_further_kpis(cli, graph, data, tmp_path):
    traffic = celltide.read(data)
    both = replace(
        traffic, kpis=("traffic", "users"), values=np.dstack([traffic.values, waves(12, traffic.steps)]), kinds=()
    )
    celltide.train(both, tmp_path / "m.ckpt", model="amf-stgcn", graph=graph, kpi=both.kpis, steps=5, batch=16)
    celltide.export(tmp_path / "m.ckpt", tmp_path / "m.ctide")
    before = celltide.forecast(both, tmp_path / "m.ctide")
    both.values[:, -3:, 1] *= 2
    assert "kpi" not in before
    assert (celltide.forecast(both, tmp_path / "m.ctide").forecast != before.forecast).any()


@pytest.mark.parametrize(
    "setting", ["gtcn embeddings=one", "gtcn mean=plain", "amf-stgcn error=squared", "amf-stgcn adjacency=rows"]
)
def test_each_setting_runs_natively(cli, data, graph, tmp_path, setting):
    name, change = setting.split()
    cli("train", data, "--model", name, "--graph", graph, "--set", change, "--steps", 3, "--out", tmp_path / "m.ckpt")
    cli("export", tmp_path / "m.ckpt", "--out", tmp_path / "m.ctide")
    assert celltide.load(tmp_path / "m.ctide").engine == "native"
