"""The work behind `celltide.report`, and behind its command.

celltide/api/workstation.py explains the arguments and holds their defaults.
"""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from celltide.api.checks import COVERAGE, Range
from celltide.api.outputs import refuse_to_replace, tables_among
from celltide.api.sleeping import sleep_rule
from celltide.data.limits import read_limits
from celltide.data.panel import Panel
from celltide.data.times import format_time
from celltide.data.writing import check_writable, write_text
from celltide.errors import CelltideError, as_path, listed, log
from celltide.evaluation.backtest import warn_if_trained_on
from celltide.runtime.inputs import Inputs, time_of
from celltide.runtime.model import Model
from celltide_bench.report.coming import RISK, coming
from celltide_bench.report.content import check_size, content, default_since
from celltide_bench.report.page import page
from celltide_training.sites import read_sites

CLUSTERS = Range(int, 2, 8)
_SECONDS_OF_TIMING = 0.1  # for each row of the page's table of speed


def report(
    data: Any,
    *,
    k: int,
    coverage: float,
    risk: float | None = None,
    out: object = None,
    horizon: Any = None,
    above: object = None,
    idle_below: object = None,
    since: object = None,
    sites: Any = None,
    **flags: Any,
) -> str:
    """Returns the page, and writes it if `out` names a file."""
    cluster_count = CLUSTERS.checked("k", k)
    coverage = COVERAGE.checked("coverage", coverage)
    inputs = Inputs.of(data, flags)
    path = None if out is None else as_path(out, "out")
    if path:
        check_writable(path)
        side_tables = [inputs.graph, above, idle_below, sites, tables_among(flags)]
        refuse_to_replace({"--out": path}, [inputs.data, inputs.bundle, side_tables])
    limits = None if above is None else read_limits(above, "--above", inputs.options)
    sleep = sleep_rule(inputs.options, idle_below=idle_below, risk=risk)
    model, panel = _model_and_data(inputs)
    places = {} if sites is None else _places(sites, inputs, panel)
    start = _start_of_scores(since, model, panel)

    parts = content(model, panel, start, coverage, cluster_count, places)
    parts["about"]["flattered"] = start < (model.manifest.trained_until or 0)
    parts["coming"] = coming(model, panel, horizon, coverage, limits, sleep.below, sleep.risk or RISK)
    parts |= _speed(model, inputs)
    html = page(parts)
    if path:
        write_text(path, html)
    return html


def _model_and_data(inputs: Inputs) -> tuple[Model, Panel]:
    """The model, and the data without its wild readings."""
    model, raw = inputs.only_pair()
    panel = inputs.screened(model, raw, np.zeros(1, np.int64))
    check_size(panel)
    inputs.wild.warn()
    if model.manifest.idle:
        raise CelltideError("a report is of forecasts. `celltide evaluate` scores idle windows.")
    return model, panel


def _places(sites: Any, inputs: Inputs, panel: Panel) -> dict[str, list[float]]:
    """Each cell's latitude and longitude."""
    cells, degrees = read_sites(sites, inputs.options)
    places = dict(zip(cells, degrees.tolist(), strict=True))
    unplaced = [cell for cell in panel.cells if cell not in places]
    if unplaced:
        log.warning("warning: --sites lacks %s, so the map does too.", listed(unplaced))
    return places


def _start_of_scores(since: object, model: Model, panel: Panel) -> int:
    """Where the test period begins. Unless `since` says, it leaves out the days that the model was trained on."""
    start = time_of(since, model)
    if start is None:
        start = default_since(panel)
        trained_until = model.manifest.trained_until or start
        latest_start = panel.end - (model.horizon + 1) * panel.period  # which still leaves steps to score
        if start < trained_until <= latest_start:
            start = trained_until
        log.info("scoring from %s.", format_time(start))
    warn_if_trained_on(model, start)
    return start


def _speed(model: Model, inputs: Inputs) -> dict[str, Any]:
    """This machine, and how fast the model forecasts on it."""
    # These import the peers' harness, which the command's --help does without.
    from celltide_bench.suites import Settings, latency
    from celltide_bench.timing import machine

    settings = Settings(
        bundles=[],
        work=Path(),
        engine=model.engine,
        precision=inputs.precision,
        threads=inputs.threads,
        max_cells=inputs.max_cells,
        seconds=_SECONDS_OF_TIMING,
    )
    # The timing opens the bundle in fresh processes, and the file of a loaded model may be gone or replaced.
    with tempfile.TemporaryDirectory() as folder:
        bundle_path = Path(folder, model.path.name)
        bundle_path.write_bytes(model.bundle().data)
        return {"machine": machine(), "benchmark": latency.measure(bundle_path, settings)}
