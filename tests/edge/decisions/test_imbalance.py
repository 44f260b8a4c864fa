import json

import numpy as np
import pytest

from making import SPLIT, panel_of, rows, saved

NAN = np.nan


@pytest.fixture
def imbalance(cli, bundle, tmp_path):
    """A flat cell is forecast at its own level, so each verdict is known."""

    def run(loads, *flags, code=0):
        values = np.array([np.broadcast_to(load, 400) for load in loads.values()])
        data = saved(tmp_path / "t.csv", panel_of(values, loads))
        graph = saved(tmp_path / "g.csv", "source,target,weight\nhot,a,3\nhot,b,2\nhot,far,1\n")
        return cli("imbalance", data, "--bundle", bundle("fmlp"), "--graph", graph, "--load", 50, *flags, code=code)

    return run


@pytest.mark.parametrize(
    ("loads", "expected"),
    [
        ({"hot": 100, "a": 40, "b": 10, "far": 99}, ("2.5", "b")),
        ({"hot": 100, "a": 50, "b": 50}, ("2", "a")),
        ({"hot": 100, "a": 60, "b": 10}, None),
        ({"hot": 40, "a": 1, "b": 1}, None),
        ({"hot": 100, "a": 0, "b": 0}, ("", "a")),
        ({"hot": 100, "a": NAN, "b": 25}, ("4", "b")),
        ({"hot": 100, "b": 25, "far": 1}, ("4", "b")),
        ({"hot": 100, "a": np.r_[np.ones(390), np.full(10, NAN)], "b": 25}, ("4", "b")),
    ],
    ids=["two closest", "exactly twice", "busy", "not loaded", "zero", "unmeasured", "absent", "down"],
)
def test_verdicts(imbalance, loads, expected):
    found = [(row["ratio"], row["neighbour"]) for row in rows(imbalance(loads).out) if row["cell"] == "hot"]
    assert found == [expected] * 2 * bool(expected)


def test_no_measured_neighbour_gives_a_warning_and_no_verdict(imbalance):
    outcome = imbalance({"hot": 100, "a": NAN, "b": NAN})
    assert not rows(outcome.out)
    assert "no verdict, for 'hot'" in outcome.err


def test_it_scores_itself_beside_the_naive_rule(imbalance, bundle):
    loads = {"hot": 100, "a": np.where(np.arange(400) < 380, 10, 90), "b": 10}
    scores = json.loads(imbalance(loads, "--since", SPLIT, "--json", "--neighbour-bundle", bundle("ven")).out)
    assert (scores["cases"], scores["imbalanced"]) == (78, 39)
    assert (scores["naive"]["recall"], scores["naive"]["false_alarm_rate"]) == (1, pytest.approx(3 / 39))
    assert "nothing to score" in imbalance({"hot": 1, "a": 1}, "--since", SPLIT, code=2).err


def test_a_margin_finds_more_and_none_takes_the_forecasts(cli, data, graph, bundle):
    words = data, "--bundle", bundle("slotmix"), "--since", SPLIT
    found = [
        rows(cli("imbalance", *words, "--graph", graph, "--load", 40, "--list", "--margin", m).out) for m in (0, 0.4)
    ]
    plain, wide = ({(row["cell"], row["origin"], row["time"]): row["load"] for row in own} for own in found)
    forecasts = {
        (row["cell"], row["origin"], row["time"]): row["forecast"] for row in rows(cli("forecast", *words).out)
    }
    assert plain
    assert plain.keys() < wide.keys()
    assert plain.items() <= forecasts.items()


def test_the_total_ratio_and_the_chance(imbalance):
    (row, _) = (row for row in rows(imbalance({"hot": 100, "a": 40, "b": 10}).out) if row["cell"] == "hot")
    assert (float(row["total_ratio"]), row["chance"]) == (pytest.approx(100 / 150), "1")


def test_a_neighbour_needs_its_share_of_the_handovers(imbalance):
    loads = {"hot": 100, "a": 10, "b": 90}
    assert "hot" not in imbalance(loads, "--neighbour-share", 0.2).out
    assert "hot" in imbalance(loads, "--neighbour-share", 0.4).out


def test_a_lower_chance_lists_more_with_the_starter(cli, data, graph):
    found = [
        rows(cli("imbalance", data, "--since", SPLIT, "--graph", graph, "--load", 40, "--list", "--chance", c).out)
        for c in (0.1, 0.6)
    ]
    assert [row for row in found[0] if float(row["chance"]) >= 0.6] == found[1] != found[0]
