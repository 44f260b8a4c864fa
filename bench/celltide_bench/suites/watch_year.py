"""The memory of `celltide-edge watch` over a simulated year, with every step's lines and every step saved."""

from celltide.data.times import DAY
from celltide_bench.inputs import opened
from celltide_bench.suites import Settings, Tables
from celltide_bench.suites.service import network
from celltide_bench.suites.watch import CELLS, HISTORY_DAYS, summary, watching

MEASURED_DAYS = (HISTORY_DAYS, 182, 273, 365)


def run(settings: Settings) -> Tables:
    """A row after each of MEASURED_DAYS, with the times of the steps since the row before."""
    bundle = settings.bundles[0]
    panel = network(opened(bundle), CELLS, MEASURED_DAYS[-1])
    rows = []
    with watching(settings, bundle, panel, 1) as watch:
        first_step = 1
        for days in MEASURED_DAYS:
            end = days * DAY // panel.period
            times = [watch.send_step(step) for step in range(first_step, end)]
            rows.append({"days": days} | watch.sizes() | summary(times))
            first_step = end
    return {"watch_year": rows}
