"""The service takes its flags as the commands do."""

import numpy as np
from prometheus_client import generate_latest

from celltide.data.graph import read_graph
from celltide.decisions.imbalance import COLUMNS, Rule
from celltide.service.metrics import registry_for
from celltide.service.policy import Policy
from making import as_numbers, panel_of, rows, saved, steady, waves


def test_imbalance_looks_as_far_as_the_horizon(box, cli, tmp_path, caplog):
    panel = steady()[0]
    panel.values[1:] *= 0.2
    graph = saved(tmp_path / "graph.csv", "source,target\nc000,c001\nc000,c002\nc001,elsewhere\n")
    box.start(policy=Policy(imbalance=Rule(read_graph(graph), 60), horizon="18h"))
    box.land("t.csv", panel)
    served = as_numbers(box.served("imbalance"), COLUMNS)
    assert "elsewhere" in caplog.text
    printed = cli("imbalance", box.watched, "--graph", graph, "--load", 60, "--horizon", "18h").out
    assert served == as_numbers(rows(printed), COLUMNS)
    assert len(served) > 4


def test_patterns_that_fit_no_cell_are_named_once_and_counted(box, caplog):
    typos = [f"typo{index}" for index in range(10)]
    worker = box.start(policy=Policy(idle_below=500.0, awake=("c00[0]", "late*", *typos)))
    registry, _ = registry_for(hub=worker)
    box.land("a.csv", panel_of(waves(2, 100)))
    assert box.served("idle")[0]["idle"] == 0
    assert b"celltide_keep_awake_unmatched 11.0" in generate_latest(registry)
    box.land("b.csv", panel_of(np.ones((1, 100)), ["Site=1,Cell=late1"]))
    box.served()
    assert b"celltide_keep_awake_unmatched 10.0" in generate_latest(registry)
    assert [caplog.text.count(f"'{pattern}'") for pattern in ("c00[0]", "late*", *typos)] == [0] + [1] * 11
