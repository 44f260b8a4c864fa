"""The replay of sleep plans, and the scores of congestion."""

import numpy as np
import pytest

import celltide
from celltide.decisions.covers import Cover, Covers
from celltide.decisions.sleep import SleepPlans, SleepRule
from celltide.evaluation.congestion import naive_chances
from celltide.evaluation.replay import Replay
from making import panel_of, saved, steady


def test_the_replay_counts_each_hour_once_and_adds_up_the_covers_load():
    loads = np.array([[1, 1, 1, 1, 1, 1, 9, 1], [1, 1, 3, 1, 1, 1, 1, 1], [4] * 8], float)
    rule = SleepRule(covers=Covers({"c000": Cover("c002", 1), "c001": Cover("c002", 2)}, 11), watts=10)
    replay = Replay(panel_of(loads), np.array([1, 2, 4]), 4, np.full(3, 5), rule)
    # c000 sleeps in steps 1 to 3, ignores the second plan, and sleeps in 5 and 6. c001 waits for its second plan.
    start = np.array([[0, 0, 1], [2, 0, 0], [0, 0, 0]])
    end = np.array([[3, 4, 3], [4, 1, 1], [1, 1, 1]])
    idle = np.array([[1, 1, 1], [1, 1, 0], [0, 0, 0]], bool)
    risk = np.full((3, 3), 0.25)
    scores = replay.scores(SleepPlans(risk, risk, start, end, idle, start, risk))
    shown = ("windows", "hours_asleep", "saved_wh", "stated_risk", "spoiled", "cover_overloads")
    assert [scores[name] for name in shown] == [3, 6, 60, 0.25, 1, 1]
    roomy = Replay(panel_of(loads), np.array([1, 2, 4]), 4, np.full(3, 5), SleepRule())
    assert roomy.scores(SleepPlans(risk, risk, start, end, idle, start, risk))["spoiled"] == pytest.approx(1 / 3)


def test_the_naive_chance_draws_the_coming_days_from_the_last_fourteen():
    values = np.zeros((1, 14 * 24))
    values[0, [20, 24 + 20]] = 1
    share = 2 / 14

    def chance(steps, at_least=1):
        return naive_chances(panel_of(values), 14 * 24, steps, np.ones(1), at_least)[0]

    assert [chance(12), chance(24), chance(168)] == pytest.approx([0, share, 1 - (1 - share) ** 7])
    assert chance(48, at_least=2) == pytest.approx(share**2)


def test_evaluate_sets_stated_chances_beside_what_came_true(cli, tmp_path):
    panel = steady(30)[0]
    keywords = {"since": "2026-01-19T20:00Z", "every": "1d", "horizon": "1d"}
    scores = celltide.evaluate(panel, idle_below=31, risk=0.1, watts=100, above=108, **keywords)
    sleep = scores["sleep"]["model"]
    assert sleep["windows"] == 30 * 6
    assert sleep["saved_wh"] == 100 * sleep["hours_asleep"]
    assert max(sleep["stated_risk"], sleep["spoiled"]) <= 0.1
    congestion = scores["congestion"]
    assert congestion["model"]["stated"] == pytest.approx(congestion["came_true"], abs=0.15)
    assert sum(group["cases"] for group in congestion["by_stated_chance"]) == congestion["cases"] == 30 * 6

    data = saved(tmp_path / "t.csv", steady(2)[0])
    assert "Brier score" in cli("evaluate", data, "--since", "2026-01-25", "--above", 108).out
    assert "hours asleep" in cli("evaluate", data, "--since", "2026-01-25", "--idle-below", 31).out
