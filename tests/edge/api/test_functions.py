"""Each function gives what its command prints."""

import io
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest

import celltide
from making import SPLIT, assert_same, saved


@pytest.fixture
def frame(data):
    return pd.read_csv(data, parse_dates=["time"])


def assert_is_printed(table, outcome):
    times = [name for name in table if str(table[name].dtype).startswith("datetime")]
    assert len(table)
    pd.testing.assert_frame_equal(table, pd.read_csv(io.StringIO(outcome.out), parse_dates=times), check_dtype=False)


def test_quantiles_are_the_last_columns(cli, data, frame):
    table = celltide.forecast(frame, above=80, quantiles=[0.95, 0.1, 0.5, 0.1])
    assert list(table)[-4:] == ["chance", "q0.95", "q0.1", "q0.5"]
    np.testing.assert_allclose(table["q0.1"], table.lower, rtol=1e-4)
    assert (table["q0.95"] > table.upper).all()
    assert_is_printed(table, cli("forecast", data, "--above", 80, "--quantiles", "0.95,0.1", "--quantiles", 0.5))


def test_idle_windows(cli, data, frame):
    table = celltide.idle_windows(frame, idle_below=30, horizon=12, keep_awake=pl.DataFrame({"cell": ["S001-A"]}))
    table["reason"] = table.reason.mask(table.reason == "")  # as read_csv reads an empty field
    assert_is_printed(table, cli("idle", data, "--idle-below", 30, "--horizon", 12, "--keep-awake", "S001-A"))


def test_imbalances_with_a_graph_as_a_frame(cli, data, frame, graph):
    edges = celltide.make_graph(frame, until=SPLIT)
    assert_is_printed(edges, cli("graph", "--correlation", data, "--until", SPLIT))
    rule = {"graph": edges, "load": 40, "ratio": 1.2, "since": "2026-01-22"}
    words = "imbalance", data, "--graph", graph, "--load", 40, "--ratio", 1.2, "--since", "2026-01-22"
    assert_is_printed(celltide.imbalances(frame, **rule), cli(*words, "--list"))
    assert celltide.imbalances(frame, scores=True, **rule) == json.loads(cli(*words, "--json").out)


def test_a_graph_model_takes_a_frame_and_a_loaded_model_stays_as_it_is(frame, bundle, graph):
    model = celltide.load(bundle("gtcn"))
    before = celltide.forecast(frame, model)
    pd.testing.assert_frame_equal(celltide.forecast(frame, bundle("gtcn"), graph=pd.read_csv(graph)), before)
    celltide.forecast(frame, model, graph={"S001-A": ["S002-A"]})
    pd.testing.assert_frame_equal(celltide.forecast(frame, model), before)


def test_train_takes_side_tables_as_frames(frame, graph, tmp_path):
    limits = pd.DataFrame({"cell": frame.cell.unique(), "threshold": 25})
    trained = celltide.train(
        frame, tmp_path / "m.ckpt", model="tgcn", graph=pd.read_csv(graph), idle_below=limits, horizon=6, steps=2
    )
    assert (trained["model"], trained["finished"]) == ("tgcn", True)


def test_tdc_and_cluster(cli, data, frame, tmp_path):
    centres = tmp_path / "centres.json"
    clusters = celltide.cluster(frame, k=2, hours=(7, 22), centres=centres)
    assert_is_printed(clusters, cli("cluster", data, "-k", 2, "--hours", "7-22"))
    table = celltide.tdc(frame, clusters=centres)
    assert_is_printed(table, cli("tdc", data, "--clusters", centres))
    assert table.cluster.tolist() == clusters.cluster.tolist()
    pd.testing.assert_frame_equal(celltide.cluster(celltide.tdc(frame, hours="7-22"), k=2), clusters)


def test_tdc_of_bare_numbers_is_an_array(data):
    history = celltide.read(data).series()
    expected = celltide.tdc(series=history)
    for numbers in (history.tolist(), pd.DataFrame(history)):
        np.testing.assert_array_equal(celltide.tdc(numbers), expected)
    np.testing.assert_array_equal(celltide.tdc(pd.Series(history[0])), expected[0])


def test_the_error_by_cluster_with_centres_of_several_kpis(data, tmp_path):
    panel = celltide.read(data)
    values = np.concatenate([panel.values, panel.values[::-1] ** 0.5], axis=2)
    both = replace(panel, kpis=("traffic", "users"), kinds=(), values=values)
    path = saved(tmp_path / "both.csv", both)
    past = both.before(1_768_867_200)
    sizes = celltide.cluster(past, k=3, centres=tmp_path / "c.json").cluster.value_counts().sort_index().tolist()
    for kpi in ("users", ["traffic", "users"]):
        scores = celltide.evaluate(path, kpi=kpi, since=SPLIT, every="1d", clusters=tmp_path / "c.json")
        for of_kpi in scores.get("kpis", [scores]):
            assert [cluster["cells"] for cluster in of_kpi["nmae_by_cluster"]] == sizes
    with pytest.raises(celltide.CelltideError, match="users"):
        celltide.evaluate(data, since=SPLIT, every="1d", clusters=tmp_path / "c.json")


def test_compare_takes_paths_and_models(cli, data, frame, bundle):
    printed = cli("compare", data, "--since", SPLIT, bundle("mlp"), bundle("mlp"), "--json").out
    assert celltide.compare(frame, bundle("mlp"), celltide.load(bundle("mlp")), since=SPLIT) == json.loads(printed)


def test_simulate_and_graphs_of_its_tables(cli, data, tmp_path):
    assert_same(celltide.read(celltide.simulate(cells=12, days=18, step="1h")), celltide.read(data))
    sites = tmp_path / "sites.csv"
    events = tmp_path / "events.csv"
    assert celltide.simulate(tmp_path / "t.csv", cells=6, days=0.5, sites=sites, events=events) is None
    assert_is_printed(celltide.make_graph(sites=pd.read_csv(sites)), cli("graph", "--sites", sites))
    assert_is_printed(celltide.make_graph(events=pd.read_csv(events)), cli("graph", "--events", events))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: celltide.forecast(data, quantiles=[95]), "between 0 and 1"),
        (lambda data: celltide.forecast(data, quantiles="high"), "between 0 and 1"),
        (lambda data: celltide.idle_windows(data), "idle_below="),
        (lambda data: celltide.idle_windows(data, idle_below=5, keep_awake={"name": ["A"]}), "column 'cell'"),
        (lambda data: celltide.imbalances(data, graph={"A": ["B"]}, load=5), "none of its cells"),
        (lambda data: celltide.imbalances(data, graph={"A": ["B"]}, load=float("nan")), "load must"),
        (lambda data: celltide.imbalances(data, graph={"A": ["B"]}, load=5, scores=True), "since="),
        (lambda data: celltide.cluster(data, k=2.5), "whole number"),
        (lambda data: celltide.tdc(data, hours=(7, 25)), "7-10"),
        (lambda data: celltide.tdc(np.ones(20), hours=(7, 10)), "no times"),
        (lambda data: celltide.make_graph(), "exactly one"),
        (lambda data: celltide.make_graph(data, neighbours=0), "neighbours must"),
        (lambda data: celltide.simulate(cells=0), "cells must"),
        (lambda data: celltide.simulate(format="3gpp"), 'format="3gpp" needs out='),
        (lambda data: celltide.compare(data, 1, 2, since=SPLIT), "old is a path"),
        (lambda data: celltide.report(data, k=9), "k must"),
    ],
)
def test_a_wrong_argument_is_named(data, call, message):
    with pytest.raises(celltide.CelltideError, match=message):
        call(data)
