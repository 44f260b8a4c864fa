"""The starter's forecasts when the past was not ordinary, on regular made-up cells."""

import numpy as np
import pytest

from celltide import CelltideError
from celltide.runtime.loading import open_model
from celltide.runtime.starter import starter_bundle

DAY = 24
START = np.datetime64("2026-02-02T00")


@pytest.fixture(scope="module")
def model():
    return open_model(starter_bundle(3600))


@pytest.fixture
def traffic():
    """(cells, 36 days): a deep night, a level that swings from day to day, and noise."""
    rng = np.random.default_rng(0)
    hours = np.arange(36 * DAY)
    shape = 1.15 - np.cos(2 * np.pi * (hours - rng.uniform(2, 5, (60, 1))) / DAY)
    by_day = rng.lognormal(0, 0.05, (60, 36)).repeat(DAY, axis=1)
    return (100 * shape * by_day * rng.lognormal(0, 0.12, shape.shape)).astype(np.float32)


def forecast(model, past, steps):
    return model.forecast(past, START + past.shape[1] - 1, horizon=steps)


def held(result, truth):
    return np.mean((result.lower <= truth) & (truth <= result.upper))


@pytest.mark.parametrize("days", [1, 7, 12])
def test_a_silence_widens_the_band_and_it_holds(model, traffic, days):
    past, truth = traffic[:, :-DAY], traffic[:, -DAY:]
    knowing = forecast(model, past, DAY)
    past[:, -days * DAY :] = np.nan
    result = forecast(model, past, DAY)
    assert np.mean(result.upper - result.lower) > np.mean(knowing.upper - knowing.lower)
    assert 0.75 < held(result, truth) < 0.99


def test_one_missing_reading_at_the_origin_hardly_moves_the_band(model, traffic):
    past = traffic[:, : 21 * DAY + 12]
    knowing = forecast(model, past, 4)
    past[:, -1] = np.nan
    assert np.mean(forecast(model, past, 4).upper / knowing.upper) < 1.25


def test_hours_that_are_never_measured_get_a_wide_band(model, traffic):
    past = traffic[:, :-DAY]
    knowing = forecast(model, past, DAY)
    past[:, np.isin(np.arange(past.shape[1]) % DAY, range(12, 18))] = np.nan
    result = forecast(model, past, DAY)
    widening = (result.upper - result.lower).mean(0) / (knowing.upper - knowing.lower).mean(0)
    assert widening[13:17].min() > 1.5
    assert widening[:10].max() < 1.3


@pytest.mark.parametrize("factor", [0.3, 2])
@pytest.mark.parametrize("days", [3, 7, 14])
def test_a_lasting_change_is_followed(model, traffic, factor, days):
    traffic[:, -(days + 1) * DAY :] *= factor
    result = forecast(model, traffic[:, :-DAY], DAY)
    assert result.forecast.sum() / traffic[:, -DAY:].sum() == pytest.approx(1, abs=0.08)
    assert 0.72 < held(result, traffic[:, -DAY:]) < 0.95


def test_a_new_cell_gets_a_band_that_holds(model, traffic):
    ends = range(8, 32, 3)
    shares = [held(forecast(model, traffic[:, :end][:, -4:], DAY), traffic[:, end : end + DAY]) for end in ends]
    assert np.mean(shares) > 0.6


def test_the_band_after_two_readings_holds_the_next_one(model, traffic):
    shares = []
    for end in range(2, 2 + 2 * DAY):
        result = model.forecast(traffic[:, end - 2 : end], START + end - 1, horizon=1)
        shares.append(held(result, traffic[:, end : end + 1]))
    assert 0.65 < np.mean(shares) < 0.92


def test_four_night_hours_leave_room_for_a_busy_day(model, traffic):
    by_night = model.forecast(traffic[:, 1:5], START + 4, horizon=12)
    by_day = model.forecast(traffic[:, 1:5], START + 16, horizon=12)
    assert by_night.upper[:, -4:].mean() > 4 * traffic[:, 1:5].mean()
    assert by_night.upper[:, -4:].mean() > 1.5 * by_day.upper[:, -4:].mean()


def test_an_event_is_over_by_the_day_after_tomorrow(model, traffic):
    past, truth = traffic[:, : -7 * DAY - 2], traffic[:, -7 * DAY - 2 : -2]
    past[:, -4:] *= 6
    result = forecast(model, past, 7 * DAY)
    assert result.forecast[:, DAY:].sum() / truth[:, DAY:].sum() < 1.25


def test_every_engine_is_told_of_the_gaps(traffic):
    past = traffic[:4, :-DAY]
    past[0, -100:] = np.nan
    past[1, :-3] = np.nan
    past[2, ::2] = np.nan
    reference = forecast(open_model(starter_bundle(3600), engine="native", precision="fp32"), past, 30)
    result = forecast(open_model(starter_bundle(3600), engine="onnxruntime", precision="fp32"), past, 30)
    np.testing.assert_allclose(result.upper, reference.upper, rtol=2e-3)


def test_half_a_year_ahead_follows_growth():
    days = np.arange(400 + 182)
    series = (100 + days / 4) * np.random.default_rng(0).lognormal(0, 0.03, (20, len(days)))
    result = open_model(starter_bundle(86400)).forecast(series[:, :400], "2026-03-22", horizon="182d")
    assert result.forecast[:, -1].mean() > 212  # the last weeks lie at 197, and the truth at 245
    assert held(result, series[:, 400:]) > 0.7


@pytest.mark.parametrize(
    ("step", "horizon", "advice"),
    [(3600, "180d", "At --step 1d it reaches 182 days"), (3600, "200d", "--horizon 182d"), (86400, 183, "182d")],
)
def test_a_horizon_past_the_reach_gets_advice_that_works(step, horizon, advice):
    with pytest.raises(CelltideError, match=advice):
        open_model(starter_bundle(step)).steps(horizon)
