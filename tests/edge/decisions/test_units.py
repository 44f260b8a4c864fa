"""Results do not depend on the KPI's unit."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import celltide
from celltide.data.graph import read_graph
from celltide.decisions.imbalance import Imbalance, Rule
from celltide.decisions.sleep import idle_windows
from celltide.evaluation.backtest import score_forecasts, score_idle
from celltide.runtime.forecasting import chances, forecasts
from making import START, panel_of, saved, steady

LAST_DAY = START + 20 * 86400
SCORES_IN_KPI_UNITS = ("mae", "rmse", "demand_in_sleep")


@pytest.fixture(scope="module")
def model():
    return celltide.load(step="1h", precision="fp32")


@pytest.fixture(scope="module")
def edges(tmp_path_factory):
    return read_graph(saved(tmp_path_factory.mktemp("units") / "graph.csv", "source,target\nc003,c004\nc004,c003\n"))


def troubled(seed, unit):
    """A cell with a short, high surge, one with a drop, a silent one, and a busy one beside a quiet one."""
    values = steady(5, seed=seed)[0].series().astype(np.float64)
    values[0, -15:-13] *= 30
    values[1, -12:-6] *= 0.1
    values[2, -10:-5] = np.nan
    values[4] *= 0.2
    return panel_of(values * unit)


def unitless_results(model, edges, seed, unit):
    panel = troubled(seed, unit)
    firsts = np.array([panel.steps])
    forecast = forecasts(model, panel, firsts, horizon=24)
    spells = celltide.unusual(panel, since="2026-01-25", precision="fp32")
    windows, asleep = idle_windows(model, panel, firsts, None, (), 40 * unit, 12)
    imbalance = Imbalance(Rule(edges, 70 * unit), panel, firsts, model, horizon=24).columns()
    assert list(spells["kind"])[:1] == ["surge"]
    assert {"drop", "silent"} <= set(spells["kind"])
    assert len(imbalance["load"])
    assert asleep.any()
    exact = {name: list(spells[name]) for name in ("cell", "start", "end", "kind")}
    exact |= {"sleep": np.stack([windows.start, windows.end, asleep]).tolist(), "peak": forecast.peak.tolist()}
    exact["imbalanced"] = imbalance["time"].tolist()
    close = {
        "band": np.stack(forecast[:3]) / unit,
        "chance": chances(model, panel, firsts, np.full(5, 70 * unit, np.float32), 24),
        "spells": np.array([spells["measured"], spells["expected"]]) / unit,
        "confidence": windows.confidence,
        "loads": np.stack([imbalance["load"], imbalance["neighbour_load"]]) / unit,
        "ratios": np.stack([imbalance["ratio"], imbalance["total_ratio"], imbalance["chance"]]),
        "tdc": celltide.tdc(panel.series()),
    }
    summaries = {
        "forecast": score_forecasts(model, [panel], LAST_DAY).summary(),
        "idle": score_idle(model, panel, LAST_DAY, None, (), 40 * unit, 4),
    }
    for task, summary in summaries.items():
        for method in ("model", "yesterday"):
            for score, value in summary[method].items():
                close[f"{task} {method} {score}"] = value / unit if score in SCORES_IN_KPI_UNITS else value
    return exact, close


@settings(max_examples=8)
@given(seed=st.integers(0, 100), exponent=st.floats(-3, 12))
@example(seed=0, exponent=-3)
@example(seed=1, exponent=8)
@example(seed=2, exponent=12)
def test_every_result_scales_with_the_unit(model, edges, seed, exponent):
    exact, close = unitless_results(model, edges, seed, 1.0)
    scaled_exact, scaled_close = unitless_results(model, edges, seed, 10.0**exponent)
    assert scaled_exact == exact
    for name, expected in close.items():
        np.testing.assert_allclose(scaled_close[name], expected, rtol=2e-3, atol=1e-4, err_msg=name)


@pytest.mark.parametrize("code", [65535, 2**31 - 1, 2**32 - 1, 2**64 - 1])
def test_a_run_of_overflow_codes_is_no_surge(code):
    panel = steady()[0]
    panel.values[0, -15:-12] = code
    assert list(celltide.unusual(panel, since="2026-01-25")["kind"]) == ["silent"]
