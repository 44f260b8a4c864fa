"""Sleep plans: their risk, their reasons and their covers."""

import numpy as np
import pytest

import celltide
from celltide.decisions.covers import Cover, Covers
from celltide.decisions.sleep import REASONS, SleepRule, plan_sleep
from making import panel_of, rows, saved, steady

NIGHT = {"below": 40, "horizon": 12}  # `steady` is below 40 from 23:00 to 07:00


@pytest.fixture(scope="module")
def model():
    return celltide.load(step="1h")


def evening(cells, days=21, seed=0):
    """Steady traffic that ends at 20:00."""
    return steady(cells, days, seed)[0].series()[:, :-4].copy()


def plans_for(model, values, **settings):
    panel = panel_of(values)
    plans = plan_sleep(model, panel, np.array([panel.steps]), SleepRule(**(NIGHT | settings)))
    return type(plans)(*(array[:, 0] for array in plans))


def reasons(plans):
    return [REASONS[code] for code in plans.reason]


def covers(below, factor=1, **cover_by_cell):
    return Covers({cell: Cover(cover, factor) for cell, cover in cover_by_cell.items()}, below)


def test_each_reason_is_the_first_that_applies(model):
    values = evening(11)
    values[:2, -1] = np.nan
    values[2, :-71] = np.nan
    values[3, -9:] = 0
    values[8] += 100
    values[10] *= 0.5
    table = {"c006": "c003", "c007": "gone", "c008": "c004", "c009": "c004", "c010": "c004"}
    plans = plans_for(model, values, risk=0.05, awake=("c000",), min_duration=4 * 3600, covers=covers(52, **table))
    assert reasons(plans) == [
        *("kept awake", "silent", "new", "down", "is a cover", "no cover"),
        *("cover down", "cover down", "busy", "no room", ""),
    ]
    assert plans.idle.tolist() == [False] * 10 + [True]


def test_a_cover_stays_awake_for_cells_that_are_not_in_the_call(model):
    plans = plans_for(model, evening(2), covers=covers(500, elsewhere="c000", c000="c001"))
    assert reasons(plans) == ["is a cover", "is a cover"]


def test_a_higher_risk_gives_a_longer_window_that_keeps_to_it(model):
    noisy = evening(8) * np.random.default_rng(1).lognormal(0, 0.2, (8, 21 * 24 - 4))
    hours = []
    for risk in (0.02, 0.1, 0.5):
        plans = plans_for(model, noisy, risk=risk)
        assert plans.risk[plans.idle].max() <= risk
        hours.append(((plans.end - plans.start) * plans.idle).sum())
    assert hours[0] < hours[1] < hours[2]


def test_no_window_is_shorter_than_the_least_duration(model):
    for risk in (None, 0.05):
        assert reasons(plans_for(model, evening(1), risk=risk, min_duration=5 * 3600)) == [""]
        assert reasons(plans_for(model, evening(1), risk=risk, min_duration=11 * 3600 - 1)) == ["busy"]


def test_a_plan_does_not_depend_on_the_cells_of_other_covers(model):
    values = evening(70)
    rule = {"risk": 0.1, "covers": covers(65, c000="c001", c068="c069")}
    for alone, among_many in zip(plans_for(model, values[:2], **rule), plans_for(model, values, **rule), strict=True):
        np.testing.assert_array_equal(alone, among_many[:2])
    assert plans_for(model, values[66:67]).risk[0] == plans_for(model, values).risk[66]


def test_later_sleepers_keep_the_earlier_ones_within_their_risk(model):
    values = evening(7) * np.random.default_rng(2).lognormal(0, 0.15, (7, 21 * 24 - 4))
    values[1:] *= np.linspace(0.5, 0.2, 6)[:, None]
    table = {f"c00{row}": "c000" for row in range(1, 7)}
    plans = plans_for(model, values, risk=0.1, min_duration=4 * 3600, covers=covers(62, **table))
    assert plans.idle[6]
    assert reasons(plans)[1] == "no room"
    assert plans.risk[plans.idle].max() <= 0.1
    assert plans_for(model, values, risk=0.1, covers=covers(62, 0.01, **table)).idle[1:].all()


def test_cells_that_rise_together_overload_their_cover_more_often(model):
    noise = np.random.default_rng(3).normal(0, 5, (3, 21 * 24))
    rule = {"below": 100, "horizon": 1, "confidence": 0, "covers": covers(112, c000="c001")}
    together = plans_for(model, 50 + noise[[0, 0]], **rule).risk[0]
    apart = plans_for(model, 50 + noise[[0, 1]], **rule).risk[0]
    assert together > apart + 0.02


def test_every_origin_is_planned_from_its_own_past(model):
    values = evening(2)
    values[0, -30:-12] = 0
    panel = panel_of(values)
    firsts = panel.steps - np.array([31, 28, 13, 9, 0])
    rule = SleepRule(**NIGHT, risk=0.1)
    plans = plan_sleep(model, panel, firsts, rule)
    assert [REASONS[code] == "down" for code in plans.reason[0]] == [False, True, True, False, False]
    for index, first in enumerate(firsts):
        for then, replayed in zip(plans_for(model, values[:, :first], risk=0.1), plans, strict=True):
            np.testing.assert_array_equal(then, replayed[:, index])


def test_another_engine_plans_the_same():
    values = evening(66)
    values[65, -9:] = 0
    rule = {"risk": 0.1, "covers": covers(70, c000="c064")}
    native = plans_for(celltide.load(step="1h", precision="fp32"), values, **rule)
    other = plans_for(celltide.load(engine="onnxruntime", step="1h"), values, **rule)
    assert reasons(other) == reasons(native)
    np.testing.assert_allclose(other.risk, native.risk, atol=0.005)


def test_the_command_reads_the_tables_and_counts_the_energy(cli, tmp_path):
    data = saved(tmp_path / "t.csv", panel_of(evening(3)))
    cover = saved(tmp_path / "cover.csv", "Cell;Cover;Factor\nc000;c001;0,5\nc002;c009;\n")
    watts = saved(tmp_path / "watts.csv", "cell,watts\nc000,150\n")
    flags = ("--idle-below", 40, "--horizon", "12h", "--risk", 0.05, "--min-duration", "90min", "--watts", watts)
    outcome = cli("idle", data, *flags, "--cover", cover, "--cover-below", 200)
    sleeper, _, orphan = rows(outcome.out)
    assert list(sleeper)[6:] == ["risk", "reason", "saved_wh"]
    hours = (np.datetime64(sleeper["end"][:-1]) - np.datetime64(sleeper["start"][:-1])) / np.timedelta64(1, "h")
    assert (sleeper["reason"], float(sleeper["saved_wh"])) == ("", 150 * hours)
    assert orphan["reason"] == "cover down"
    assert "'c009'" in outcome.err
    assert "--watts has no value for 'c002'" in outcome.err


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"risk": 5}, "risk= is a chance"),
        ({"risk": 0}, "risk= is a chance"),
        ({"min_duration": "13h"}, "longer than the horizon of 12h"),
        ({"cover": {"c000": "c001"}}, "cover_below="),
        ({"cover_below": 5}, "cover="),
        ({"cover": {"c000": "c000"}, "cover_below": 5}, "its own cover"),
        ({"cover": {"c000": "c001"}, "cover_below": {"c000": 5}}, "no limit for the covers 'c001'"),
        ({"cover": {"cell": ["a", "a"], "cover": ["b", "c"]}, "cover_below": 5}, "second cover"),
        ({"cover": {"cell": ["a"], "cover": ["b"], "factor": [-1]}, "cover_below": 5}, "above 0"),
        ({"cover": {"cell": ["a"], "cover": ["b"], "factor": ["#DIV/0!"]}, "cover_below": 5}, "spreadsheet's error"),
        ({"cover": {f"a{row}": "b" for row in range(257)}, "cover_below": 5}, "over 256"),
        ({"watts": -3}, "cell,watts"),
    ],
)
def test_a_rule_that_cannot_hold_is_refused(model, keywords, message):
    with pytest.raises(celltide.CelltideError, match=message):
        celltide.idle_windows(panel_of(evening(2)), model, idle_below=40, horizon=12, **keywords)


@pytest.mark.parametrize(
    ("command", "flag", "limit", "warning"),
    [
        ("idle", "--idle-below", 4000, "above nearly every"),
        ("idle", "--idle-below", 0.4, "below every"),
        ("idle", "--idle-below", 40, None),
        ("congestion", "--above", 9000, "above nearly every"),
        ("forecast", "--above", 0.9, "below every"),
        ("congestion", "--above", 130, None),
    ],
)
def test_a_limit_in_another_unit_gets_a_warning(cli, tmp_path, command, flag, limit, warning):
    said = cli(command, saved(tmp_path / "t.csv", panel_of(evening(1))), flag, limit).err
    assert (warning in said) if warning else (flag not in said)


def test_a_tgcn_has_reasons_but_no_risk(cli, bundle, data):
    plans = rows(cli("idle", data, "--bundle", bundle("tgcn")).out)
    assert {plan["risk"] for plan in plans} == {""}
    assert all((plan["idle"] == "1") == (plan["reason"] == "") for plan in plans)
    assert "no quantiles" in cli("idle", data, "--bundle", bundle("tgcn"), "--risk", 0.05, code=2).err
