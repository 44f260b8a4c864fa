"""Frames, and side tables that are no files."""

import datetime
import zoneinfo

import dateutil.tz
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import celltide
from celltide.data.graph import read_graph
from celltide.data.limits import read_limits
from celltide.data.times import utc_offsets

TIMES = pd.date_range("2026-03-02", periods=4, freq="h", tz="UTC")
SEASONS = np.array([1_767_571_200, 1_783_000_000])  # January and July


def frame_in(zone):
    return pd.DataFrame({"time": TIMES.tz_convert(zone), "cell": "A", "traffic": [1.0, 2, 3, 4]})


def hours_ahead(panel):
    assert panel.first == TIMES[0].timestamp()
    return (utc_offsets(panel.timezone, SEASONS) / 3600).tolist()


@pytest.mark.parametrize(
    ("zone", "hours"),
    [
        ("CET", [1, 2]),
        ("Japan", [9, 9]),
        ("dateutil/Europe/Rome", [1, 2]),
        (zoneinfo.ZoneInfo("America/Argentina/Buenos_Aires"), [-3, -3]),
        ("+05:30", [5.5, 5.5]),
        (datetime.timezone(datetime.timedelta(hours=-3.5), "NST"), [-3.5, -3.5]),
        (dateutil.tz.tzoffset(None, 7200), [2, 2]),
        (dateutil.tz.tzutc(), [0, 0]),
        ("UTC", [0, 0]),
    ],
    ids=str,
)
def test_a_frames_zone_counts_however_it_is_spelled(zone, hours):
    assert hours_ahead(celltide.read(frame_in(zone))) == hours
    assert hours_ahead(celltide.read(frame_in("UTC"), timezone=zone)) == hours


def test_a_zone_with_no_name_is_known_by_its_offsets():
    rules = dateutil.tz.tzstr("CET-1CEST,M3.5.0,M10.5.0/3")
    assert hours_ahead(celltide.read(frame_in("UTC"), timezone=rules)) == [1, 2]


@pytest.mark.parametrize(
    "change",
    [
        pl.from_pandas,
        lambda frame: pl.from_pandas(frame).lazy(),
        pa.Table.from_pandas,
        lambda frame: frame.set_index(["cell", "time"]),
        lambda frame: frame.set_index("time").traffic,
        lambda frame: frame.astype({"time": object}),
        lambda frame: frame.astype({"time": "category"}),
        lambda frame: frame.astype({"time": pd.ArrowDtype(pa.timestamp("s", "CET"))}),
    ],
)
def test_the_zone_is_found_in_any_frame(change):
    assert hours_ahead(celltide.read(change(frame_in("CET")))) == [1, 2]


@pytest.mark.parametrize(
    ("levels", "cells"),
    [
        ([["North", "South"], TIMES], ("North", "South")),
        ([[7, 8], TIMES], ("7", "8")),
        ([["North", "South"], TIMES.astype(str)], ("North", "South")),
        ([["North"], [1, 2], TIMES], ("North/1", "North/2")),
    ],
)
def test_an_unnamed_multiindex_names_the_cells(levels, cells):
    series = pd.Series(np.arange(8.0), pd.MultiIndex.from_product(levels))
    for data in (series, series.to_frame("volume"), series.swaplevel()):
        panel = celltide.read(data)
        assert panel.cells == cells
        assert panel.series().tolist() == [[0, 1, 2, 3], [4, 5, 6, 7]]


def test_frames_that_were_joined_under_their_cells_names():
    one_cell = frame_in("UTC").drop(columns="cell")
    assert celltide.read(pd.concat({"A": one_cell, "B": one_cell})).cells == ("A", "B")
    assert celltide.read(pd.concat({"file": frame_in("UTC")})).cells == ("A",)


LIMITS = {"cell": ["A", "7"], "threshold": [1.234, 20]}


@pytest.mark.parametrize(
    "table",
    [
        {"A": 1.234, 7: 20},
        LIMITS,
        pd.DataFrame(LIMITS),
        pd.DataFrame(LIMITS).set_index("cell"),
        pd.DataFrame({"limit": [1.234, 20]}, ["A", "7"]),
        pd.Series({"A": 1.234, "7": 20}),
        pl.DataFrame(LIMITS, strict=False),
        pa.table(LIMITS),
    ],
)
def test_limits_as_a_frame_or_a_dict(table):
    assert read_limits(table, "--above") == {"A": 1.234, "7": 20}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"A": "much"}, "--idle-below: dict:1: 'much'"),
        ({"A": 1, "B": 0}, "cell B needs one threshold, above 0"),
        ({"A": (1, 2)}, "the columns are cell,threshold"),
        ({"cell": ["A"], "threshold": [1, 2]}, "differ in length"),
        (pd.DataFrame({"cell": ["A"], "height": [1]}), "expected the columns cell,threshold"),
    ],
)
def test_a_bad_table_of_limits(table, message):
    with pytest.raises(celltide.CelltideError, match=message):
        read_limits(table, "--idle-below", positive=True)


@pytest.mark.parametrize(
    "table",
    [{"A": ["B", "C"]}, {("A", "B"): 1, ("A", "C"): 1}, pd.DataFrame({"from": ["A", "A"], "to": ["C", "B"]})],
)
def test_a_graph_as_a_frame_or_a_dict(table):
    graph = read_graph(table)
    assert graph.cells == ("A", "B", "C")
    assert graph.edges.tolist() == [(0, 1, 1, -1), (0, 2, 1, -1)]
