"""The metrics that have a series for each cell, in Prometheus's text format.

prometheus_client makes several objects for each sample, which at a large hub takes longer than a scrape may. So these
lines are written straight from the arrays, a few thousand at a time.
"""

import time
from collections.abc import Iterator, Sequence

import numpy as np

from celltide.arrays import Floats
from celltide.errors import log
from celltide.service.answers import Answers
from celltide.service.routes import ROW_ROUTES

MAX_STEPS = 288  # of a forecast that become series
_LINES_AT_ONCE = 4096
_LABEL_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})


def steps_within(max_series: int, all_answers: Sequence[Answers]) -> int:
    """Returns how many steps ahead the metric `celltide_forecast` can give within the limit. That is at least one."""
    steps = np.arange(1, min(_longest_horizon(all_answers), MAX_STEPS) + 1)
    series_counts = np.zeros(len(steps), np.int64)
    for answers in all_answers:
        if "forecast" in answers.gauges:
            horizon = answers.gauges["forecast"].shape[1]
            series_counts += np.count_nonzero(~answers.stale) * np.minimum(steps, horizon)
    return int(steps[series_counts <= max_series].max(initial=1))


def _longest_horizon(all_answers: Sequence[Answers]) -> int:
    forecasts = [answers.gauges["forecast"] for answers in all_answers if "forecast" in answers.gauges]
    return max((forecast.shape[1] for forecast in forecasts), default=0)


class SeriesLimit:
    """Says in the log when the limit on series shortens the forecasts in the metrics."""

    def __init__(self, max_series: int) -> None:
        self._max_series = max_series
        self._logged_steps: int | None = None

    def update(self, all_answers: Sequence[Answers]) -> None:
        steps = steps_within(self._max_series, all_answers)
        horizon = _longest_horizon(all_answers)
        if steps >= min(horizon, MAX_STEPS):
            self._logged_steps = None
        elif steps != self._logged_steps:
            self._logged_steps = steps
            log.warning(
                f"warning: /metrics gives {steps} of the {horizon} steps ahead, as more would pass "
                f"{self._max_series:,} series of celltide_forecast. Raise --max-series, or ask /forecasts for them."
            )


def cell_metrics(all_answers: Sequence[Answers], max_series: int) -> Iterator[bytes]:
    """Yields the text of every route's gauges, and of the spells."""
    steps = steps_within(max_series, all_answers)
    now = time.time()
    all_gauges = [answers.gauges_at(now) for answers in all_answers]
    for route in ROW_ROUTES.values():
        for name, help_text in route.gauges.items():
            yield _header(name, help_text)
            for answers, gauges in zip(all_answers, all_gauges, strict=True):
                if name in gauges:
                    yield from _gauge_lines(name, answers, gauges[name], steps)
    yield _header("unusual", "1 while a cell is in a spell of this kind.")
    for answers in all_answers:
        shared_labels = _shared_labels(answers)
        for cell, kind in dict.fromkeys(answers.unusual):
            yield f'celltide_unusual{{cell="{_escaped(cell)}",kind="{kind}",{shared_labels}}} 1.0\n'.encode()


def _header(name: str, help_text: str) -> bytes:
    return f"# HELP celltide_{name} {help_text}\n# TYPE celltide_{name} gauge\n".encode()


def _escaped(label_value: str) -> str:
    return label_value.translate(_LABEL_ESCAPES)


def _shared_labels(answers: Answers) -> str:
    return f'kpi="{_escaped(answers.kpi)}",model="{_escaped(answers.name)}"'


def _gauge_lines(name: str, answers: Answers, values: Floats, most_steps: int) -> Iterator[bytes]:
    """Yields a line for each value that is not NaN. Values of (cells, steps) get the label `step`, from 1."""
    if values.ndim == 1:
        values = values[:, None]
        step_labels = [""]
    else:
        values = values[:, :most_steps]
        step_labels = [f',step="{step + 1}"' for step in range(values.shape[1])]
    shared_labels = _shared_labels(answers)
    cells_at_once = max(_LINES_AT_ONCE // len(step_labels), 1)
    for start in range(0, len(values), cells_at_once):
        block = values[start : start + cells_at_once]
        cells = answers.cells[start : start + cells_at_once]
        beginnings = [f'celltide_{name}{{cell="{_escaped(cell)}",{shared_labels}' for cell in cells]
        rows, steps = np.nonzero(~np.isnan(block))
        samples = zip(rows.tolist(), steps.tolist(), block[rows, steps].tolist(), strict=True)
        lines = [f"{beginnings[row]}{step_labels[step]}}} {float(value)}\n" for row, step, value in samples]
        yield "".join(lines).encode()
