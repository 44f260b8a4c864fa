"""The service's disk and memory over a simulated year, with a file for every step."""

import tempfile
from pathlib import Path

from celltide.data.times import DAY
from celltide_bench.inputs import opened
from celltide_bench.running import Service
from celltide_bench.suites import Settings, Tables
from celltide_bench.suites.service import await_step, memory_mb, network
from celltide_training.simulation.files import counter_file

CELLS = 100
DAYS_AT_ONCE = 4  # whose files land before the service is waited for
MEASURED_DAYS = (32, 184, 368)  # about a month, half a year and a year; each is a multiple of DAYS_AT_ONCE


def run(settings: Settings) -> Tables:
    """A row of the state's size and the resident memory after each of MEASURED_DAYS."""
    path = settings.bundles[0]
    panel = network(opened(path), CELLS, MEASURED_DAYS[-1])
    steps_a_day = DAY // panel.period
    flags = ("--bundle", path, "--step", f"{panel.period}s")
    rows = []
    with tempfile.TemporaryDirectory(dir=settings.work) as folder, Service(Path(folder), *flags) as service:
        for days in range(DAYS_AT_ONCE, MEASURED_DAYS[-1] + 1, DAYS_AT_ONCE):
            for old in service.watched.iterdir():  # as a collector clears its files away
                old.unlink()
            for step in range((days - DAYS_AT_ONCE) * steps_a_day, days * steps_a_day):
                service.land(*counter_file(panel, step))
            await_step(service, panel, days * steps_a_day - 1)
            if days in MEASURED_DAYS:
                size = sum(file.stat().st_size for file in Path(folder, "state").iterdir()) / 1e6
                rows.append({"days": days, "state_mb": size, "resident_mb": memory_mb(service, "VmRSS")})
    return {"service_year": rows}
