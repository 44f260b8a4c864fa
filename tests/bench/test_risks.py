"""The benchmark of stated risks, on made-up traffic."""

import celltide
from celltide_bench.accuracy import alerts, risks
from celltide_bench.accuracy.periods import Period
from making import steady


def test_steady_traffic_meets_the_protocol():
    period = Period("steady", celltide.load(step="1h"), steady(100, days=17)[0], 14 * 24)
    sleep = risks.sleep_row(period.label, risks.replayed_nights(period, risks.RISK))
    assert (sleep["windows"], sleep["spoiled"] <= risks.RISK, sleep["times_naive_hours"] >= 1) == (200, True, True)
    assert risks.congestion_row(period.label, "day", risks.cases_of(period, 24))["cases"] == 300
    changes = alerts.lasting_changes(period)
    assert min(changes["drops_at_worst_hour"], changes["surges_at_worst_hour"]) > 0.95
