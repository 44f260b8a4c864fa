"""The metrics that a machine may act on, and those that say whether it still should."""

import json

import numpy as np
import pytest
from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families

from celltide.data.times import HOUR, parse_time
from celltide.service import cell_metrics
from celltide.service.metrics import registry_for
from celltide.service.policy import Policy
from making import START, steady

MIDNIGHT = START + 20 * 24 * HOUR


def gauge(worker, name, label="cell"):
    families = text_string_to_metric_families(generate_latest(registry_for(worker).registry).decode())
    samples = [sample for family in families for sample in family.samples if sample.name == f"celltide_{name}"]
    return {sample.labels.get(label): sample.value for sample in samples}


@pytest.fixture
def sleep_now_at(box, monkeypatch):
    def scrape(seconds):
        monkeypatch.setattr(cell_metrics.time, "time", lambda: seconds)
        return list(gauge(box.worker, "sleep_now").values())

    return scrape


def test_sleep_now_follows_the_clock_and_the_window(box, sleep_now_at):
    panel = steady(4)[0].before(MIDNIGHT - 3 * HOUR)
    panel.values[1] += 100
    panel.values[2, -30:] = np.nan
    worker = box.start(policy=Policy(idle_below=35.0, horizon=12, awake=("c003",), stale_after=24 * HOUR))
    box.land("t.csv", panel)
    row = box.served("idle")[0]
    start = parse_time(row["start"])
    end = parse_time(row["end"])
    assert panel.end < start < end
    assert gauge(worker, "idle_start_timestamp_seconds")["c000"] == start
    assert gauge(worker, "idle_end_timestamp_seconds")["c000"] == end
    assert "c002" not in gauge(worker, "idle_end_timestamp_seconds")
    assert sleep_now_at(start - 1) == sleep_now_at(end) == [0, 0, 0, 0]
    assert sleep_now_at(start) == sleep_now_at(end - 1) == [1, 0, 0, 0]


def test_a_cell_wakes_when_the_whole_feed_stops(box, sleep_now_at):
    box.start(policy=Policy(idle_below=35.0, horizon=12))
    box.land("t.csv", steady(1)[0].before(MIDNIGHT + HOUR))
    (row,) = box.served("idle")
    assert parse_time(row["end"]) > MIDNIGHT + 3 * HOUR
    assert sleep_now_at(MIDNIGHT + 3 * HOUR - 1) == [1]
    assert sleep_now_at(MIDNIGHT + 3 * HOUR) == [0]


def test_the_running_scores_are_those_of_evaluate(box, cli):
    worker = box.start(policy=Policy(coverage=0.6))
    box.land("t.csv", steady(5)[0])
    box.served()
    since = "--since", str(np.datetime64(START + (21 * 24 - 27) * HOUR, "s")) + "Z"  # the last 24 whole forecasts
    scores = json.loads(cli("evaluate", box.watched, *since, "--coverage", 0.6, "--json").out)
    assert gauge(worker, "band_coverage", "kpi") == {"traffic": pytest.approx(scores["model"]["coverage"])}
    assert gauge(worker, "band_stated_coverage", "kpi") == {"traffic": 0.6}
    expected = {method: scores[method]["nmae"] for method in ("model", "last_value", "weeks_median")}
    assert gauge(worker, "running_nmae", "method") == pytest.approx(expected, rel=0.01)


def test_the_band_coverage_falls_when_traffic_turns_erratic(box):
    panel = steady(5)[0]
    panel.values[:, -28:, 0] *= np.random.default_rng(1).lognormal(0, 0.6, (5, 28))
    worker = box.start()
    box.land("t.csv", panel)
    box.served()
    assert gauge(worker, "band_coverage", "kpi")["traffic"] < 0.65
