"""Forecasts from counters as they are: wild readings, stray stamps, and each kind of KPI."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest

import celltide
from making import ORIGIN, column, panel_of, rows, saved, steady


@pytest.fixture
def forecast(cli, tmp_path):
    return lambda content, *flags, command="forecast": cli(command, saved(tmp_path / "t.csv", content), *flags)


@pytest.mark.parametrize("engine", ["native", "onnxruntime"])
@pytest.mark.parametrize(
    ("value", "ago"), [(4294967295, 200), (2**31 - 1, 1), (1e30, 5), (-np.inf, 30), (-1, 2), (-999, 40), (2000, 24)]
)
def test_a_wild_reading_is_a_gap_and_is_named(forecast, value, ago, engine):
    panel, found = steady()[0], []
    for own in (np.nan, value):
        panel.values[1:, -ago] = own
        found.append(forecast(panel, "--engine", engine))
    assert found[0].out == found[1].out
    assert "warning" not in found[0].err
    assert re.search("for cell 'c001' at 2026-.* 1 more", found[1].err)


def test_a_surge_lifts_the_forecast_within_three_steps():
    model, history = celltide.load(step="1h"), steady(1)[0].series()[:, :-10]
    usual = model.predict(history, ORIGIN)[0, 0]
    history[:, -3:] *= 20
    assert model.predict(history, ORIGIN)[0, 0] > 3 * usual


def test_a_burst_that_comes_back_each_day_is_no_wild_reading():
    history = steady(1, 14, period=900)[0].series()
    history[:, 2::96] = 3000
    assert celltide.load(step="15min").predict(history, "2026-01-18T23:45")[0, 2] > 2000


@pytest.mark.parametrize(
    "later",
    [
        "2026-01-26T05:00:00Z,c000,50",
        "2026-02-20T00:00:00Z,c000,50",
        "2099-01-01T00:00:00Z,c001,5",
        "2026-01-26T03:00:00Z,c000,",
    ],
)
def test_a_stray_or_an_empty_row_does_not_move_the_origin(forecast, tmp_path, later):
    clean = forecast(steady()[0])
    dirty = forecast((tmp_path / "t.csv").read_text() + later + "\n")
    assert dirty.out == clean.out
    assert (later[:10] in dirty.err) != later.endswith(",")


def test_a_feed_that_resumes_does_move_it(forecast):
    panel = steady()[0]
    panel.values[:, -9:-1] = np.nan
    assert rows(forecast(panel).out)[0]["origin"] == "2026-01-25T23:00:00Z"


def test_a_cell_with_almost_no_history_gets_a_wide_band():
    band = celltide.load(step="1h").forecast([[50.0, 50.0]], ORIGIN)
    width = (band.upper - band.lower)[0] / band.forecast[0]
    assert width[0] > 0.25
    assert (np.diff(width) > 0).all()
    assert width[-1] > 0.5


@pytest.mark.parametrize(
    ("name", "kind"),
    {
        "traffic": "amount", "users": "amount", "pmUeThpVolDl": "amount", "RRC attempts": "amount", "DL (MB)": "amount",
        "Avg users": "level", "DL Mbit/s": "level", "dl_brate": "level", "RSSI (dBm)": "level", "DRB.UEThpDl": "level",
        "PRB use": "percent", "Success (%)": "percent", "pmPrbUtilDl": "percent",
    }.items(),
)  # fmt: skip
def test_a_kind_is_told_by_the_name(forecast, name, kind):
    panel = panel_of([[10, 30] * 4], kpis=[name])
    assert json.loads(forecast(panel, "--json", command="inspect").out)["kpi_kind"] == kind
    outcome = forecast(panel, "--step", "2h", command="convert")
    assert set(column(outcome.out, name)) == {40 if kind == "amount" else 20}
    assert ("--step sums it" in outcome.err) == (kind == "amount")


def test_the_values_have_a_say_and_flags_have_the_last():
    assert celltide.read(panel_of([[150, 20]], kpis=["Load (%)"])).kind == "level"
    assert celltide.read(panel_of([[-110, -100]], kpis=["noise"]), step="2h").values.item() == -105
    panel = panel_of([[[1, 9], [5, 2]]], kpis=["a", "b"])
    for flags, expected in [({"kind": "level"}, 8.5), ({"aggregate": "max"}, 10), ({}, 17)]:
        assert celltide.read(panel, kpi="a+b", step="2h", **flags).values.item() == expected


def test_a_bundle_remembers_its_kind(forecast, tmp_path):
    panel = steady()[0]
    panel.values[:] = np.minimum(1.3 * panel.values, 100)
    celltide.train(panel, tmp_path / "m.ckpt", kind="percent", model="mlp", steps=30)
    celltide.export(tmp_path / "m.ckpt", tmp_path / "m.ctide")
    flags = "--bundle", tmp_path / "m.ctide", "--coverage", 0.99, "--since", "2026-01-25"
    assert column(forecast(panel, *flags).out, "upper").max() == 100
    assert column(forecast(panel, *flags, "--kind", "amount").out, "upper").max() > 100


def test_a_running_total_is_suggested_and_differenced_in_full_precision(forecast):
    totals = [2**50 + 3 * step for step in range(40)] + [5 + 3 * step for step in range(40)]
    text = "time,cell,bytes\n" + "".join(
        f"{time}Z,A,{total}\n" for time, total in zip(panel_of([totals]).times, totals, strict=True)
    )
    assert "--kind cumulative" in forecast(text).err
    found = column(forecast(text, "--kind", "cumulative", "--step", "2h", command="convert").out, "bytes")
    np.testing.assert_array_equal(found, [np.nan, *[6] * 19] * 2)


def test_several_kpis_are_each_forecast_by_themselves(forecast):
    one = steady()[0]
    both = replace(one, kpis=("traffic", "PRB %"), values=np.dstack([one.values, np.minimum(1.2 * one.values, 100)]))
    found = rows(forecast(both, "--kpi", "traffic", "--kpi", "PRB %", "--horizon", 24).out)
    for kpi in both.kpis:
        alone = rows(forecast(both, "--kpi", kpi, "--horizon", 24).out)
        assert [row for row in found if row["kpi"] == kpi] == [row | {"kpi": kpi} for row in alone]
    scores = celltide.evaluate(both, kpi=both.kpis, since="2026-01-24")
    assert scores["kpis"][1] == celltide.evaluate(both, kpi="PRB %", since="2026-01-24")


@pytest.mark.parametrize("value", [4294967295, -1])
@pytest.mark.parametrize("flags", [["--step", "2h", "--kpi", "a"], ["--kpi", "a+b"], ["--kpi", "a/b"]])
def test_a_sum_or_a_ratio_does_not_hide_a_code(forecast, value, flags):
    panel, found = panel_of(np.stack([steady()[0].series()] * 2, axis=2), kpis="ab"), []
    for own in (np.nan, value):
        panel.values[1, -3:, 0] = own
        found.append(forecast(panel, *flags))
    assert (found[1].out, "cannot be right" in found[1].err) == (found[0].out, True)


@pytest.mark.parametrize(("kind", "value"), [("percent", 255), ("amount", 65535)])
def test_a_code_that_lasts_is_no_surge(kind, value):
    model, history, found = celltide.load(step="1h", kind=kind), 0.8 * steady(1, 28)[0].series(), []
    for own in (np.nan, value):
        history[:, -4:] = own
        found.append(model.predict(history, ORIGIN))
    np.testing.assert_array_equal(*found)


@pytest.mark.parametrize("name", ["RRC success rate", "RRU.PrbTotDl", "PRB (%)"])
def test_one_cells_markers_leave_a_percentage_one(forecast, name):
    panel = panel_of(np.minimum(1.4 * steady()[0].series(), 100), kpis=[name])
    panel.values[0, 100:130] = -1
    assert column(forecast(panel, "--horizon", 24).out, "upper").max() == 100


def test_days_that_were_mostly_summer_keep_their_dates(forecast):
    days = np.arange("2026-04-01", "2026-11-11", dtype="datetime64[D]")
    outcome = forecast("time,cell,dl\n" + "".join(f"{day},A,5\n" for day in days), "--timezone", "Europe/Rome")
    assert rows(outcome.out)[0]["time"] == "2026-11-10T23:00:00Z"


def test_the_largest_step_of_each_whole_interval():
    found = celltide.read(panel_of([[1, 5, 9, np.nan, 4, 2]]), step="2h", aggregate="max")
    np.testing.assert_array_equal(found.series(), [[5, np.nan, 4]])
