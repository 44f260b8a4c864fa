"""The accuracy suites' scores on tiny sets, against values that are worked out in the comments."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import celltide
from celltide.decisions.unusual import Spell
from celltide_bench.accuracy import decisions, faults, forecasts, peaks, peers, trials
from celltide_bench.accuracy.trials import Split, Trial
from celltide_bench.suites import Settings
from making import panel_of, saved

SPLIT = Split("tiny", "2026-01-19T00:00:00Z", 1)  # after two weeks
FIRST = 14 * 24
DAY = np.repeat([10.0, 30.0], 12)  # its mean is 20, its deviation 10, and its peak level 30


@pytest.fixture
def settings(tmp_path):
    """Two weeks of DAY, and a test day that is 5 higher until noon and 5 lower after it. A flat cell never counts."""
    traffic = np.r_[np.tile(DAY, 14), np.repeat([15.0, 25.0], 12)]
    saved(tmp_path / "tiny.csv.gz", panel_of([traffic, np.full(len(traffic), 7.0)]))
    return Settings([], tmp_path, data=tmp_path)


def test_a_trial_scores_the_test_day_alone(settings):
    result = Trial(SPLIT, "starter").result(settings)
    assert (result["cells"], result["values"]) == (1, 24)
    for rule in ("yesterday", "last_week", "weeks_median"):  # each is 5 off, which is half a deviation
        assert (result[rule]["mae"], result[rule]["rmse"], result[rule]["nmae"]) == pytest.approx((5, 5, 0.5))
    assert result["last_value"]["nmae"] == pytest.approx((15 + 10) / 24 / 10)  # from 30 to 15, and from 15 to 25
    rows = celltide.forecast(SPLIT.file(settings), since=SPLIT.time, horizon=1)
    errors = np.asarray(rows["forecast"])[:24] - np.repeat([15, 25], 12)
    assert result["model"]["nmae"] == pytest.approx(np.abs(errors).mean() / 10, rel=1e-4)


def test_a_kept_result_is_made_again_when_the_data_changes(settings, monkeypatch):
    runs = []
    monkeypatch.setattr(Trial, "_score", lambda *_: runs.append(1) or {"run": len(runs)})
    assert [Trial(SPLIT, "starter").result(settings)["run"] for _ in range(2)] == [1, 1]
    saved(SPLIT.file(settings), panel_of([np.tile(DAY, 15)]))
    assert Trial(SPLIT, "starter").result(settings)["run"] == 2


def test_every_pattern_of_the_code_that_a_result_depends_on_finds_a_file():
    for pattern in (*trials._TRAINING, *trials._SCORING):
        assert any(trials._ROOT.glob(pattern)), pattern


def test_a_peer_is_scored_as_our_models_are(settings, monkeypatch):
    def constant(problem, saved):
        return peers._Answer(np.reshape([10.0, 18.0, 20.0], (3, 1, 1, 1)) * np.ones((1, 1, 24, 1)), 2000)

    monkeypatch.setattr(peers, "_lightgbm", constant)
    result = peers.score("lightgbm", SPLIT.file(settings), SPLIT.time, 1, None, 1, settings.work / "peer")
    assert result["kb"] == 2
    assert result["model"]["nmae"] == pytest.approx((3 + 7) / 2 / 10)
    assert result["model"]["coverage"] == 0.5
    # The lower edge is 5 and 15 too low, at 0.1 each. The upper is 5 too high at 0.1, and 5 too low at 0.9.
    assert result["model"]["band_loss"] == pytest.approx((0.5 + 1.5 + 0.5 + 4.5) / 4 / 10)


def test_a_peers_features_do_not_see_past_the_origin():
    values = np.random.default_rng(0).uniform(1, 2, (1, 400))
    changed = np.where(np.arange(400) > 360, 99.0, values)
    leads = np.arange(1, 31)
    tables = []
    for held in (values, changed):
        features = peers._Features(peers._Problem(panel_of(held), held, np.ones(1), np.array([361]), 30))
        tables.append(features.rows(np.zeros(30, int), np.full(30, 360), leads).features)
    np.testing.assert_array_equal(*tables)


def test_the_accuracy_row_takes_the_best_naive_rule(monkeypatch):
    monkeypatch.setattr(forecasts, "installed", lambda peer: True)
    naive = {"last_value": 0.9, "yesterday": 0.6, "last_week": 0.7, "weeks_median": 0.8}
    auto = {rule: {"nmae": nmae} for rule, nmae in naive.items()} | {"kb": 50, "training_seconds": 9}
    outcomes = {
        Trial(SPLIT, "auto"): auto | {"model": {"nmae": 0.1, "band_loss": 0.01, "coverage": 0.81, "coverage_95": 0.95}},
        Trial(SPLIT, "starter"): {"model": {"nmae": 0.2, "coverage": 0.82}},
        Trial(SPLIT, "lightgbm"): {"model": {"nmae": 0.3, "band_loss": 0.03, "coverage": 0.83}},
    }
    row = forecasts._accuracy_row(SPLIT, outcomes)
    assert [row[name] for name in ("auto", "starter", "lightgbm", "naive")] == [0.1, 0.2, 0.3, 0.6]
    assert [row[name] for name in ("coverage", "starter_coverage", "peer_coverage")] == [0.81, 0.82, 0.83]


def test_brier_scores_of_congestion(settings, monkeypatch):
    # On the last day before the split, the cell reaches its limit only from 12:00 to 18:00. On the test day too.
    short_day = np.repeat([10.0, 30.0, 10.0], [12, 6, 6])
    saved(SPLIT.file(settings), panel_of([np.r_[np.tile(DAY, 13), short_day, short_day]]))
    monkeypatch.setattr(decisions, "_model", lambda *_: None)
    monkeypatch.setattr(decisions, "chances", lambda *_: np.full((1, 24, 1), 0.1))
    row = decisions._congestion(SPLIT, settings)
    assert row["auto"] == pytest.approx((6 * 0.9**2 + 18 * 0.1**2) / 24)
    assert row["auto_precision"] == pytest.approx(6 / 24)
    usual = 13 / 14  # the share of days for the last six hours
    assert row["share_of_days"] == pytest.approx(6 * usual**2 / 24)
    # On the day before, the origin's state pulled at 00:00, 12:00 and five times from 19:00; rightly those five times.
    weight = 5 / 7
    misses = [weight, usual + weight * (1 - usual), *[usual * (1 - weight)] * 5]  # at 12:00, 18:00, and from 19:00
    assert row["blend"] == pytest.approx(np.sum(np.square(misses)) / 24)


def test_a_naive_peak_rule_is_tuned_before_the_split_only():
    # The best cut before is 1.5. It then gives one hit, one false alarm and two misses.
    validation = decisions._Peaks({"rule": np.array([3.0, 2, 1, 0])}, np.array([True, True, False, False]))
    test = decisions._Peaks({"rule": np.array([2.0, 1.6, 1.4, 1])}, np.array([True, False, True, True]))
    assert decisions._tuned_f1("rule", validation, test) == pytest.approx(2 / (2 + 1 + 2))


def test_each_quantile_is_scored_as_a_forecast(settings, monkeypatch):
    saved(SPLIT.file(settings), panel_of([np.tile(DAY, 15)]))
    model = SimpleNamespace(window=24, quantiles=lambda history, origin, levels: 50 * np.reshape(levels, (1, 1, -1)))
    monkeypatch.setattr(Trial, "bundle", lambda *_: None)
    monkeypatch.setattr(peaks, "load", lambda _: model)
    rows = {row["model"]: row for row in peaks._quantile_rows(SPLIT, settings)}
    assert (rows["auto at 0.5"]["nmae"], rows["auto at 0.5"]["peak_recall"]) == (1, 0)  # 25 is 15 and 5 off
    high = rows["auto at 0.8"]  # 40 is 30 and 10 off, and always a peak
    assert (high["nmae"], high["peak_recall"], high["peak_precision"]) == (2, 1, 0.5)


def test_an_outage_halves_the_busiest_three_hours():
    panel = panel_of([np.tile(np.repeat([10.0, 40.0, 10.0], [17, 3, 4]), 15)])
    damaged, starts = faults.with_outages(panel, FIRST)
    assert starts.tolist() == [FIRST + 17]
    assert (panel.series() - damaged.series())[0].tolist() == [0] * (FIRST + 17) + [20] * 3 + [0] * 4


def test_an_outage_is_found_only_by_a_drop_that_is_noticed_while_it_lasts(monkeypatch):
    panel = panel_of([np.tile(DAY, 15)] * 4)
    start = FIRST + 12
    in_time = Spell(0, start, start + 3, "drop", 15, 30, noticed=start + 2)
    others = [replace(in_time, row=1, noticed=start + 3), replace(in_time, row=2, kind="surge")]

    def spells(model, data, first, rate):
        if data is not panel:
            return [in_time, *others]
        return [in_time] if rate > 0.01 else []  # four cell-days allow no false alert

    monkeypatch.setattr(faults, "spells", spells)
    row = faults.by_the_model(None, panel, FIRST)
    assert (row["found"], row["alerts_by_default"]) == (1 / 4, 1 / 4)
    assert 0.0098 < row["false_alerts_flag"] <= 0.01


def test_the_weeks_median_finds_an_outage_unless_the_cell_carries_nothing():
    assert faults.by_the_weeks_median(panel_of([np.tile(DAY, 15), np.zeros(360)]), FIRST) == {"found": 0.5}


def test_the_cache_watches_files_that_exist():
    for pattern in (*trials._TRAINING, *trials._SCORING):
        assert any(trials._ROOT.glob(pattern)), pattern
