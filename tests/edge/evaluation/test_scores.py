"""Each score on a case that is small enough to work out."""

import numpy as np
import pytest

from celltide.evaluation.naive import Past
from celltide.evaluation.scores import ForecastScores
from celltide.runtime.bands import Forecast
from making import panel_of


def test_each_score_has_its_textbook_value():
    """Eight days of 10 and 14 in turn: the deviation is 2, and repeating yesterday errs by 4."""
    panel = panel_of([[*np.repeat([10, 14] * 4, 24), 11, 20]])
    forecast, scores = np.array([[[12.0, 17.0]]]), ForecastScores()
    scores.add(panel, 192, np.array([192]), Forecast(forecast, forecast - 2, forecast + 2, forecast > 15))
    found = scores.summary()
    pinball = (0.1 * 1 + 0.1 * 3 + 0.1 * 5 + 0.9 * 1) / 4
    expected = {
        "mae": 2,
        "nmae": 1,
        "rmse": 5**0.5,
        "mase": 0.5,
        "band_loss": pinball / 2,
        "coverage": 0.5,
        "flag_f1": 1,
    }
    assert {name: found["model"][name] for name in expected} == pytest.approx(expected)
    assert found["nmae_by_step"] == [0.5, 1.5]
    assert [found[rule]["mae"] for rule in ("last_value", "yesterday", "last_week", "weeks_median")] == [4.5] * 4


def test_the_weeks_median_ignores_one_wild_day():
    days = np.repeat([7, 1, 2, 6, 3, 4, 900, 5, 0], 24)
    assert Past(panel_of([days]), 192, np.array([192]), 1).weeks_median().item() == 4
