"""The service as a real process: memory, delay, idle CPU, a bounded load on loopback, and a large hub's scrape."""

import contextlib
import json
import re
import shutil
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from celltide.data.panel import Panel
from celltide.data.readers.parse.kpi_expressions import key
from celltide.data.times import DAY, format_time
from celltide.data.writing import plain
from celltide.runtime.bundle import Bundle
from celltide.service.state import Column, State
from celltide_bench.inputs import opened
from celltide_bench.running import Service, until
from celltide_bench.suites import Settings, Tables
from celltide_export.archive import archive
from celltide_training.simulation.files import counter_file
from celltide_training.simulation.network import simulate
from celltide_training.simulation.scenario import Scenario

TICKS = 5  # steps that land while the service runs
IDLE_SECONDS = 10
CLIENTS = 8
LOAD_SECONDS = 6
MAX_REQUESTS = 20_000  # of one client
SITE = 12  # cells in one request
_HISTORY_DAYS = 15.5
_SWAP_SECONDS = 1.1
_LONG_NAME = "SubNetwork=ONRM_ROOT_MO,SubNetwork=North,MeContext={site},ManagedElement=1,EUtranCellFDD={site}_{sector}"


class _Request(NamedTuple):
    seconds: float
    succeeded: bool


def memory_mb(service: Service, field: str) -> float:
    """Returns a field of the service's status."""
    return process_memory_mb(service.process.pid, field)


def process_memory_mb(process_id: int, field: str) -> float:
    """Returns a field of the process's status, such as VmHWM, its peak."""
    status = Path(f"/proc/{process_id}/status").read_text()
    kibibytes = re.search(rf"{field}:\s+(\d+)", status)
    return int(kibibytes[1]) * 1024 / 1e6 if kibibytes else np.nan


def _cpu_seconds(service: Service) -> float:
    threads = Path(f"/proc/{service.process.pid}/task").glob("*/schedstat")
    nanoseconds = sum(int(path.read_text().split()[0]) for path in threads)
    return nanoseconds / 1e9


def network(bundle: Bundle, cells: int, days: float) -> Panel:
    """Returns simulated traffic of the bundle's KPI and step, which ends a day or two ago."""
    task = bundle.manifest.task
    first_day = int(time.time()) // DAY - int(days) - 2
    scenario = Scenario(cells, days, task.step, start=first_day * DAY)
    return replace(simulate(scenario), kpis=task.kpis[:1] or ("traffic",))


def await_step(service: Service, panel: Panel, step: int) -> None:
    """Waits until the service forecasts from this step."""
    origin = format_time(panel.seconds[step])
    path = f"/forecasts?cell={panel.cells[0]}"
    until(lambda: any(row["origin"] == origin for row in service.get(path)), 600, pause=0.05)


def _await_congestion(service: Service) -> float:
    """Waits until every cell's congestion is up to date, and returns the seconds that this took."""

    def is_done() -> bool:
        _, metrics = service.request("GET", "/metrics")
        return not any(map(float, re.findall(rb"^celltide_congestion_pending\S* (\S+)", metrics, re.MULTILINE)))

    began = time.monotonic()
    until(is_done, 600, pause=2)  # seldom, as a large scrape takes time from that work
    return time.monotonic() - began


def _land_step(service: Service, panel: Panel, step: int) -> float:
    """Lands a step's file, and returns the seconds until its forecasts are served."""
    service.land(*counter_file(panel, step))
    began = time.monotonic()
    await_step(service, panel, step)
    return time.monotonic() - began


def _ask_until(service: Service, path: str, body: str, deadline: float) -> list[_Request]:
    requests: list[_Request] = []
    with contextlib.closing(service.connection()) as connection:
        while time.monotonic() < deadline and len(requests) < MAX_REQUESTS:
            began = time.perf_counter()
            connection.request("POST", path, body)
            response = connection.getresponse()
            succeeded = b"predictions" in response.read() and response.status == 200
            requests.append(_Request(time.perf_counter() - began, succeeded))
    return requests


def _load(service: Service, bundle_path: Path, panel: Panel) -> dict[str, Any]:
    """Clients ask for a site's forecast as fast as they can, while the bundle is replaced every second."""
    bundle = opened(bundle_path)
    manifest = Bundle(bundle_path).manifest
    members = {name: bundle.read(name) for name in bundle.fields["sha256"]}
    windows = panel.values[:SITE, -bundle.manifest.task.window :, 0]
    body = json.dumps({"instances": plain(windows.astype(float).round(2))})
    path = f"/v1/models/{bundle_path.stem}:predict"
    deadline = time.monotonic() + LOAD_SECONDS
    with ThreadPoolExecutor(CLIENTS) as pool:
        clients = [pool.submit(_ask_until, service, path, body, deadline) for _ in range(CLIENTS)]
        for version in range(LOAD_SECONDS - 1):
            bundle_path.write_bytes(archive(replace(manifest, scores={"version": version}), members))
            time.sleep(_SWAP_SECONDS)
        requests = [request for client in clients for request in client.result()]
    return {
        "clients": CLIENTS,
        "cells": SITE,
        "requests_per_second": len(requests) / LOAD_SECONDS,
        "p99_ms": 1e3 * np.quantile([request.seconds for request in requests], 0.99),
        "errors": sum(not request.succeeded for request in requests),
        "swaps": service.log.read_text().count(" is now "),
    }


def _idle_cpu_percent(service: Service) -> float:
    before = _cpu_seconds(service)
    time.sleep(IDLE_SECONDS)
    return 100 * (_cpu_seconds(service) - before) / IDLE_SECONDS


def _watching(folder: Path, bundle_path: Path, cells: int, tables: Tables) -> None:
    """Adds the figures of a first start on a folder of files, of some further steps, and of a restart."""
    panel = network(opened(bundle_path), cells, _HISTORY_DAYS)
    served_path = Path(shutil.copy(bundle_path, folder))
    flags = ("--bundle", served_path, "--step", f"{panel.period}s")
    (folder / "in").mkdir()
    for step in range(panel.steps - TICKS):
        name, text = counter_file(panel, step)
        (folder / "in" / name).write_text(text)

    began = time.monotonic()
    with Service(folder, *flags) as service:
        backlog_seconds = time.monotonic() - began
        delays = []
        for step in range(panel.steps - TICKS, panel.steps):
            delays.append(_land_step(service, panel, step))
            for route in ("/forecasts", "/features", "/metrics"):
                service.request("GET", route)
        _await_congestion(service)
        idle_percent = _idle_cpu_percent(service)
        peak_mb = memory_mb(service, "VmHWM")
        if not tables["service_load"]:
            tables["service_load"].append(_load(service, served_path, panel))

    began = time.monotonic()
    with Service(folder, *flags) as service:
        restart_seconds = time.monotonic() - began
        peak_mb = max(peak_mb, memory_mb(service, "VmHWM"))
    tables["service"].append(
        {
            "cells": cells,
            "file_to_forecast_seconds": max(delays),
            "peak_mb": peak_mb,
            "idle_cpu_percent": idle_percent,
            "backlog_seconds": backlog_seconds,
            "restart_seconds": restart_seconds,
        }
    )


def _timed_get(service: Service, path: str, name: str) -> dict[str, float]:
    cpu_before = _cpu_seconds(service)
    began = time.monotonic()
    status, body = service.request("GET", path)
    assert status == 200, body
    return {
        f"{name}_seconds": time.monotonic() - began,
        f"{name}_cpu_seconds": _cpu_seconds(service) - cpu_before,
        f"{name}_mb": len(body) / 1e6,
    }


def large_hub(folder: Path, bundle_path: Path, cells: int) -> dict[str, Any]:
    """Returns the figures of a hub with long names and a day's horizon. Its history starts out in the state."""
    panel = network(opened(bundle_path), cells, _HISTORY_DAYS)
    names = [_LONG_NAME.format(site=f"N{index // 3:05}", sector=index % 3 + 1) for index in range(cells)]
    panel = replace(panel, cells=tuple(names))
    stored_steps = panel.steps - TICKS
    values = np.ascontiguousarray(panel.values[:, :stored_steps, 0].T)
    history = Column(key(panel.kpis[0]), panel.period, False, names, panel.seconds[:stored_steps], values)
    with contextlib.closing(State(folder / "state")) as state, state.transaction():
        state.add(folder / "history", 0, [history])

    with Service(folder, "--bundle", bundle_path, "--step", f"{panel.period}s", "--horizon", "1d") as service:
        delays = []
        scrapes = []
        for step in range(stored_steps, panel.steps):
            delays.append(_land_step(service, panel, step))
            scrapes.append(_timed_get(service, "/metrics", "scrape"))
        congestion_seconds = _await_congestion(service)
        scrapes.append(_timed_get(service, "/metrics", "scrape"))
        service.request("GET", "/congestion")
        all_rows = _timed_get(service, "/forecasts", "all_rows")
        peak_mb = memory_mb(service, "VmHWM")
    slowest_scrape = max(scrapes, key=lambda figures: figures["scrape_seconds"])
    delay_figures = {"file_to_forecast_seconds": max(delays), "congestion_seconds": congestion_seconds}
    return {"cells": cells, "peak_mb": peak_mb, **delay_figures, **slowest_scrape, **all_rows}


def run(settings: Settings) -> Tables:
    cell_counts = settings.cells or [100, 10_000]
    tables: Tables = {"service": [], "service_load": []}
    for cells in cell_counts:
        with tempfile.TemporaryDirectory(dir=settings.work) as folder:
            _watching(Path(folder), settings.bundles[0], cells, tables)
    with tempfile.TemporaryDirectory(dir=settings.work) as folder:
        tables["service_hub"] = [large_hub(Path(folder), settings.bundles[0], max(cell_counts))]
    return tables
