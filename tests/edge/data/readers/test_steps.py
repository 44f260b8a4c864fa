"""What --step makes of samples, and what it says about that."""

import numpy as np
import pytest

import celltide
from making import saved

TEN_O_CLOCK = 1772445600
NAN = np.nan


def sampled(instants, cell="A", value="1"):
    return "".join(f"{TEN_O_CLOCK + instant:.3f},{cell},{value}\n" for instant in instants)


def jittered(count, pause=20):
    return pause * np.arange(count) + np.arange(count) % 3


def read(tmp_path, rows, **flags):
    return celltide.read(saved(tmp_path / "t.csv", "time,cell,volume\n" + rows), **flags)


@pytest.mark.parametrize(
    ("lost", "aggregate", "expected"),
    [
        ([], "sum", [45, 45, 45]),
        (range(46, 90), "sum", [45, NAN, 45]),
        ([60], "sum", [45, NAN, 45]),
        ([45], "sum", [45, NAN, 45]),
        ([0, 134], "sum", [NAN, 45, NAN]),
        ([*range(10, 40), *range(50, 80)], "sum", [NAN, NAN, 45]),
        ([60], "mean", [1, 1, 1]),
        (range(46, 90), "mean", [1, NAN, 1]),
        (range(46, 90), "max", [1, NAN, 1]),
    ],
)
def test_a_partly_sampled_interval_is_a_gap(tmp_path, lost, aggregate, expected):
    panel = read(tmp_path, sampled(np.delete(jittered(135), list(lost))), step="15min", aggregate=aggregate)
    np.testing.assert_array_equal(panel.series()[0], expected)


def test_each_cell_is_held_to_its_own_rhythm(tmp_path):
    rows = sampled(jittered(135)) + sampled(jittered(27, pause=100), "B")
    np.testing.assert_array_equal(read(tmp_path, rows, step="15min").series(), [[45] * 3, [9] * 3])


def test_jitter_across_an_intervals_edge_loses_nothing(tmp_path):
    instants = 10 * np.arange(3000) + np.random.default_rng(0).uniform(-4, 4, 3000)
    assert not np.isnan(read(tmp_path, sampled(instants), step="5min").series()[0, 1:-1]).any()


def test_events_at_random_times_are_all_counted(tmp_path):
    instants = np.unique(np.random.default_rng(0).uniform(0, 9000, 600).round())
    counts = np.bincount((instants // 900).astype(int))
    np.testing.assert_array_equal(read(tmp_path, sampled(instants), step="15min").series()[0, 1:-1], counts[1:-1])


def test_percentages_with_jitter_are_averaged(tmp_path):
    assert read(tmp_path, sampled(jittered(135), value="40%"), step="15min").series().tolist() == [[40] * 3]


@pytest.mark.parametrize("instants", [300 * np.arange(9), jittered(135)], ids=["on a grid", "with jitter"])
def test_it_says_of_each_kpi_whether_it_was_summed_or_averaged(cli, tmp_path, instants):
    path = saved(tmp_path / "t.csv", "time,cell,volume,prb_pct\n" + sampled(instants, value="1,2"))
    said = cli("convert", path, "--step", "15min").err
    assert said.count("volume is an amount, so --step sums it") == 1
    assert said.count("prb_pct is a percent, so --step averages it") == 1
    assert "--step" not in cli("convert", path, "--step", "15min", "--aggregate", "max").err


@pytest.mark.parametrize(("late", "pause"), [(1, 2), (1, 10), (7, 10), (1, 60), (40, 60)])
def test_minutes_begin_at_00_whenever_the_samples_do(tmp_path, late, pause):
    instants = np.arange(late, 180, pause)
    rows = "".join(sampled([instant], value=instant) for instant in instants)
    panel = read(tmp_path, rows, step="1min")
    assert (panel.first, panel.period) == (TEN_O_CLOCK, 60)
    np.testing.assert_array_equal(panel.series()[0], np.bincount(instants // 60, instants))


def test_a_sample_for_each_minute_that_is_a_second_late(tmp_path):
    assert read(tmp_path, sampled([1, 61, 121])).first == TEN_O_CLOCK
