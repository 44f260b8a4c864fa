"""The command, the function, the service and celltide-edge give the same rows, with each flag that they share."""

import os
import re
import shutil
from dataclasses import dataclass, field
from datetime import datetime

import numpy as np
import pandas as pd
import pytest

import celltide
from celltide_bench.running import Service, until
from making import panel_of, rows, saved, waves

FUNCTIONS = {
    "forecast": "forecast",
    "idle": "idle_windows",
    "congestion": "congestion",
    "unusual": "unusual",
    "imbalance": "imbalances",
    "tdc": "tdc",
}
ROUTES = {"forecast": "/forecasts"} | {name: f"/{name}" for name in ("idle", "congestion", "unusual", "imbalance")}
# These say how rows are printed, or which other table is printed in their place.
ABOUT_OUTPUT = {"help", "out", "json", "list"}
SINCE = "2026-01-22T12:00:00Z"


@dataclass
class Case:
    """A command, its keywords, and the data that it reads. A value "@name" stands for a file that `files` makes."""

    command: str
    keywords: dict = field(default_factory=dict)
    data: str = "site.csv"
    on_edge: bool = False


CASES = {
    "plain": Case("forecast", on_edge=True),
    "band": Case(
        "forecast",
        {"horizon": "1d", "coverage": 0.95, "above": 70, "precision": "fp32", "kind": "percent"},
        on_edge=True,
    ),
    "backtest": Case("forecast", {"bundle": "@auto", "since": SINCE, "above": "@limits.csv"}, "data", on_edge=True),
    "graph model": Case("forecast", {"bundle": "@gtcn", "above": "@limits.csv"}, "data", on_edge=True),
    "engine": Case(
        "forecast",
        {"bundle": "@gtcn", "engine": "onnxruntime", "threads": 2, "max_cells": 64},
        "data",
    ),
    "resampling": Case(
        "forecast",
        {"kpi": "share=100*traffic/users", "cells": "c00[01]", "timezone": "Asia/Kolkata", "step": "2h"}
        | {"aggregate": "max", "gap_when": "users>110"},
        "two.csv",
    ),
    "export": Case(
        "forecast",
        {"time_column": "Wann", "cell_column": "Wo", "date_order": "dmy", "decimal": ",", "layout": "long"}
        | {"stamps": "end", "encoding": "cp1250", "on_conflict": "newest", "skip_bad": True},
        "export.csv",
    ),
    "adjusted": Case("forecast", {"exclude": "@works.csv", "groups": "@groups.csv"}),
    "workbook": Case("forecast", {"sheet": "Second"}, "book.xlsx"),
    "idle": Case("idle", {"idle_below": 45, "horizon": 12, "keep_awake": "c001"}, on_edge=True),
    "sleep at a risk": Case(
        "idle",
        {"idle_below": 45, "horizon": "1d", "risk": 0.2, "min_duration": "2h", "watts": 200},
        "faults.csv",
        on_edge=True,
    ),
    "sleep on a cover": Case(
        "idle", {"idle_below": 45, "horizon": "1d", "risk": 0.3, "cover": "@cover.csv", "cover_below": 75}, on_edge=True
    ),
    "congestion": Case("congestion", on_edge=True),
    "congestion at a limit": Case(
        "congestion", {"above": 70, "horizon": "2d", "at_least": 3}, "faults.csv", on_edge=True
    ),
    "congestion from a short window": Case(
        "congestion", {"bundle": "@mlp", "above": "@limits.csv"}, "data", on_edge=True
    ),
    "congestion of a graph": Case("congestion", {"bundle": "@gtcn", "above": "@limits.csv"}, "data", on_edge=True),
    "idle model": Case("idle", {"bundle": "@tgcn", "confidence": 0.2, "precision": "fp32"}, "data", on_edge=True),
    "idle backtest": Case("idle", {"bundle": "@tgcn", "since": SINCE}, "data", on_edge=True),
    "unusual": Case("unusual", {"false_alerts": 0.2}, "faults.csv", on_edge=True),
    "imbalance": Case(
        "imbalance", {"graph": "@ring.csv", "load": 20, "ratio": 1.2, "horizon": 12, "chance": 0.2}, "data"
    ),
    "imbalance by margin": Case(
        "imbalance",
        {"bundle": "@auto", "graph": "@ring.csv", "load": 5, "ratio": 1.1, "margin": 0.1}
        | {"neighbour_share": 0.3, "neighbour_bundle": "@tdanet"},
        "data",
    ),
    "gaps": Case("forecast", {"gap_when": "users>=110", "exclude": "@spans.csv"}, "two.csv", on_edge=True),
    "sleep backtest": Case(
        "idle", {"idle_below": 45, "horizon": 6, "since": "2026-01-21T06:00:00Z"}, "faults.csv", on_edge=True
    ),
    "past spells": Case("unusual", {"bundle": "@auto", "since": "2026-01-15T00:00:00Z"}, "data", on_edge=True),
    "tdc": Case("tdc", data="two.csv", on_edge=True),
}


@pytest.fixture
def files(tmp_path, data, bundle):
    """Gives the path of a small input by its name. Any other name is a model's."""
    site = waves(3, 400)

    def site_frame():
        return pd.read_csv(
            saved(tmp_path / "frame.csv", panel_of(site, ["Plzeň", "Brno", "Most"])), parse_dates=["time"]
        )

    def write_export(path):
        frame = site_frame().rename(columns={"time": "Wann", "cell": "Wo"})
        corrected = pd.concat([frame, frame.tail(2).assign(traffic=55.5)])
        corrected.to_csv(path, sep=";", decimal=",", date_format="%d/%m/%Y %H:%M", encoding="cp1250", index=False)

    def write_workbook(path):
        frame = site_frame()
        frame["time"] = frame.time.dt.tz_localize(None)
        with pd.ExcelWriter(path) as book:
            frame.head(9).assign(traffic=1).to_excel(book, sheet_name="First", index=False)
            frame.to_excel(book, sheet_name="Second", index=False)

    def write_faults(path):
        values = site.copy()
        values[0, -5:] = 0
        values[1, -3:] *= 6
        saved(path, panel_of(values))

    def write_ring(path):
        cells = celltide.read(data).cells
        links = [f"{cell},{cells[index - 1]}\n{cells[index - 1]},{cell}\n" for index, cell in enumerate(cells)]
        saved(path, "source,target\n" + "".join(links))

    def write_limits(path):
        lines = [f"{cell},{10 * index}\n" for index, cell in enumerate(celltide.read(data).cells)]
        saved(path, "cell,threshold\n" + "".join(lines))

    two_kpis = panel_of(np.dstack([site, waves(3, 400, seed=1)]), kpis=("traffic", "users"))
    writers = {
        "site.csv": lambda path: saved(path, panel_of(site.clip(max=100))),
        "two.csv": lambda path: saved(path, two_kpis),
        "export.csv": write_export,
        "book.xlsx": write_workbook,
        "faults.csv": write_faults,
        "spans.csv": lambda path: saved(path, "cell,start,end\nc001,2026-01-21T02:30:00Z,\n,2026-01-19,2026-01-20\n"),
        "ring.csv": write_ring,
        "limits.csv": write_limits,
        "works.csv": lambda path: saved(path, "cell,start,end\nc002,2026-01-20T00:00:00Z,2026-01-21T00:00:00Z\n"),
        "groups.csv": lambda path: saved(path, "cell,group\nc000,north\nc001,north\nc002,south\n"),
        "cover.csv": lambda path: saved(path, "cell,cover,factor\nc000,c002,0.5\nc001,c002,\n"),
    }

    def path_of(name):
        if name not in writers:
            return data if name == "data" else bundle(name)
        writers[name](tmp_path / name)
        return tmp_path / name

    return path_of


def as_flags(keywords):
    words = []
    for name, value in keywords.items():
        words.append("--" + name.replace("_", "-"))
        if value is not True:
            words.append(value)
    return words


def plain_value(value):
    """A value of CSV, JSON or a frame in one form: None, text, or the float32 that it stands for."""
    if value is None or value == "" or pd.isna(value):
        return None
    if isinstance(value, datetime):
        return pd.to_datetime(value, utc=True).strftime("%Y-%m-%dT%H:%M:%SZ")
    try:
        return float(np.float32(value))
    except ValueError:
        return value


def plain_rows(records, columns):
    return sorted(([plain_value(record[column]) for column in columns] for record in records), key=repr)


def for_service(command, keywords):
    """The service has two horizons, so that of congestion has a name of its own."""
    renamed = {"horizon": "congestion_horizon"} if command == "congestion" else {}
    return {renamed.get(name, name): value for name, value in keywords.items()}


def served(folder, path, flags, route):
    (folder / "in").mkdir(parents=True)
    os.utime(shutil.copy(path, folder / "in"), (0, 0))  # so that it counts as written whole
    with Service(folder, *flags) as service:
        until(lambda: service.get("/features"))
        return service.get(route)


@pytest.mark.parametrize("name", CASES)
def test_every_front_end_gives_the_commands_rows(cli, files, installed, run, tmp_path, name):
    case = CASES[name]
    path = files(case.data)
    keywords = {key: files(value[1:]) if str(value)[0] == "@" else value for key, value in case.keywords.items()}
    flags = as_flags(keywords)
    printed = cli(case.command, path, *flags).out
    columns = list(rows(printed)[0])
    expected = plain_rows(rows(printed), columns)

    frame = pd.DataFrame(getattr(celltide, FUNCTIONS[case.command])(path, **keywords))
    assert list(frame.columns) == columns
    assert plain_rows(frame.to_dict("records"), columns) == expected
    if case.command in ROUTES and "since" not in keywords:
        service_flags = as_flags(for_service(case.command, keywords))
        if name == "gaps":  # a span with no end would make its cell stale, which only the service knows of
            service_flags += ["--stale-after", "2d"]
        assert plain_rows(served(tmp_path / "service", path, service_flags, ROUTES[case.command]), columns) == expected
    if case.on_edge:
        assert run(installed() / "bin/celltide-edge", case.command, path, *flags).stdout == printed


def flags_in(usage):
    return {name.replace("-", "_") for name in re.findall(r"--([a-z-]+)", usage)} - ABOUT_OUTPUT


def test_no_shared_flag_is_left_out(cli, installed, run):
    def flags_of(command):
        return flags_in(cli(command, "--help").out.partition("\n\n")[0])

    of_commands = set().union(*map(flags_of, FUNCTIONS))
    tried_on_service = set().union(*(case.keywords for case in CASES.values() if "since" not in case.keywords))
    assert flags_of("serve") & of_commands <= tried_on_service

    edge_usage = run(installed() / "bin/celltide-edge", "--help").stdout
    without_own_commands = re.sub(r"  bench .*?\n\n", "", edge_usage, flags=re.DOTALL)  # bench, inspect and watch
    assert flags_in(without_own_commands) <= set().union(*(case.keywords for case in CASES.values() if case.on_edge))
