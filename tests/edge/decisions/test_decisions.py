"""Congestion, sleep and unusual cells, from the starter."""

import numpy as np
import pytest

import celltide
from celltide.decisions.sleep import windows_from_chances
from celltide.evaluation.events import average_precision
from making import column, rows, saved, steady


def test_a_chance_for_each_cells_own_limit(cli, tmp_path):
    (panel, usual), limits = steady(), saved(tmp_path / "limits.csv", "Cell Name;Limit\nc000;80\nc001;500\n")
    outcome = cli("forecast", saved(tmp_path / "t.csv", panel), "--horizon", "1d", "--above", limits)
    chance = column(outcome.out, "chance").reshape(3, 24)
    assert chance[0, usual[:24] > 92].min() > 0.9
    assert max(chance[0, usual[:24] < 65].max(), chance[1].max()) < 0.03
    assert np.isnan(chance[2]).all()
    assert "'c002'" in outcome.err


def test_windows_from_certain_and_from_even_chances():
    chances = np.array([[0, 1, 1, 0, 1, 0], [0, 0, 0, 0, 0, 0], [0, 0, 0.5, 0, 0, 0], [np.nan] * 6, [0.5] * 6])
    confidence, start, end = windows_from_chances(chances, 3600)
    np.testing.assert_allclose(confidence[:4], [1, 0, 0.5, np.nan], atol=0.03)  # two deviations of 1,024 paths
    assert (start[[0, 2]].tolist(), end[[0, 2]].tolist()) == ([1, 2], [3, 3])
    assert 0.5 < confidence[4] < 1 - 0.5**6  # the steps' errors go together, but not wholly


def test_tonights_window_and_its_scores(cli, tmp_path):
    data = saved(tmp_path / "t.csv", steady()[0])
    found = rows(cli("idle", data, "--idle-below", 36, "--horizon", 12, "--keep-awake", "c002").out)
    assert [(row["idle"], row["start"][11:13], row["end"][11:13]) for row in found] == [
        (idle, "00", "07") for idle in "110"
    ]
    assert "--idle-below" in cli("idle", data, code=2).err
    scores = celltide.evaluate(data, since="2026-01-22", idle_below=31, horizon=6)
    assert scores["model"]["iou"] >= scores["yesterday"]["iou"] > scores["always_idle"]["iou"]


@pytest.mark.parametrize("period", [900, 3600])
@pytest.mark.parametrize(
    ("factor", "hours", "kind"),
    [(0.02, 3, "drop"), (0.5, 3, "drop"), (0, 75, "drop"), (2, 4, "surge"), (np.nan, 2, "silent")],
)
def test_a_spell_that_lasts_is_found_from_its_start(factor, hours, kind, period):
    panel = steady(period=period)[0]
    panel = panel.before(panel.end - 8 * 3600)
    panel.values[1, -hours * 3600 // period :] *= factor
    (spell,) = celltide.unusual(panel, false_alerts=0.01).itertuples()
    assert (spell.cell, spell.kind, spell.start.timestamp(), spell.end.timestamp()) == (
        "c001",
        kind,
        panel.end - hours * 3600,
        panel.end,
    )
    assert spell.measured == pytest.approx(factor * spell.expected, rel=0.15, nan_ok=True)


@pytest.mark.parametrize("model", [None, "fmlp", "gtcn"])
def test_a_spell_ends_and_its_recovery_is_no_surge(cli, bundle, tmp_path, model):
    panel, flags = steady(12)[0], ["--bundle", bundle(model)] if model else []
    panel.values[0, 18 * 24 + 12 : 19 * 24 + 18] = 0
    data = saved(tmp_path / "t.csv", panel)
    found = [
        row
        for row in rows(cli("unusual", data, "--since", "2026-01-22", "--false-alerts", 0.01, *flags).out)
        if row["cell"] == "c000"
    ]
    assert [(row["kind"], row["start"], row["end"]) for row in found] == [
        ("drop", "2026-01-23T12:00:00Z", "2026-01-24T18:00:00Z")
    ]
    assert "c000" not in cli("unusual", data, *flags).out


def test_the_flag_sets_how_many_false_alerts_there_are(data):
    counts = [len(celltide.unusual(data, since="2026-01-14", false_alerts=rate)) for rate in (0.003, 0.05, 0.5)]
    assert counts[0] < counts[1] < counts[2]


def test_no_cell_is_silent_while_the_whole_feed_is():
    panel = steady()[0]
    panel.values[:, -30:-20] = np.nan
    assert "silent" not in set(celltide.unusual(panel, since="2026-01-22").kind)


def test_average_precision_is_scikit_learns():
    from sklearn.metrics import average_precision_score

    score, draw = np.random.default_rng(0).random((2, 300)).round(1)
    assert average_precision(score, draw < score) == pytest.approx(average_precision_score(draw < score, score))


def test_an_outage_of_ten_days_is_not_the_new_normal():
    panel = steady(days=35)[0]
    panel.values[1, -250:] = 0
    for since in (None, "2026-01-25", "2026-02-07"):
        spell = celltide.unusual(panel, since=since, false_alerts=0.01).query("cell == 'c001'").iloc[-1]
        assert (spell.kind, spell.start.timestamp(), spell.end.timestamp()) == (
            "drop",
            panel.end - 250 * 3600,
            panel.end,
        )


def test_a_surge_that_forecasts_leave_out_is_still_a_surge():
    panel = steady()[0]
    panel.values[1, -35:-31] *= 10
    assert celltide.unusual(panel, since="2026-01-24", false_alerts=0.01).query("cell == 'c001'").kind.tolist() == [
        "surge"
    ]
