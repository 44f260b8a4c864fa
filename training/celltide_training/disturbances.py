"""Gives training windows a past that was not ordinary: gaps of every kind, lasting changes, and events that ended.

Each is drawn afresh for every window and placed by its age at the origin, so that a model meets it at every age.
Lengths are in seasons, which are days, or weeks at a daily step.
The shares and ranges were set by judgement, and not tuned.
"""

from collections.abc import Callable

import numpy as np

from celltide.arrays import Floats, Ints

Disturbance = Callable[[Floats, int, np.random.Generator], None]  # changes one history in place, given its season
_EVENT_FACTORS = (1.8, 20)
_ONGOING_SHARE = 0.03  # of windows end within an event


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())


def _lasting_change(history: Floats, season: int, rng: np.random.Generator) -> None:
    """The level was another until some time ago. The past is scaled, so that the true values keep their unit."""
    age = int(len(history) * rng.random() ** 1.5) + 1
    factor = _log_uniform(rng, 1.25, 4) ** rng.choice([-1, 1])
    history[:-age] *= factor


def _event_length(season: int, rng: np.random.Generator) -> int:
    return max(round(season * _log_uniform(rng, 1 / 24, 1 / 3)), 1)


def _ended_event(history: Floats, season: int, rng: np.random.Generator) -> None:
    """A crowd came for some hours, and has left."""
    length = _event_length(season, rng)
    end = len(history) - int(_log_uniform(rng, 1, len(history) / 2))
    history[max(end - length, 0) : end] *= _log_uniform(rng, *_EVENT_FACTORS)


def _new_cell(history: Floats, season: int, rng: np.random.Generator) -> None:
    """From one reading to two seasons."""
    age = _log_uniform(rng, 1, 2 * season) if rng.random() < 0.5 else rng.uniform(1, 2 * season)
    history[: -int(age)] = np.nan


def _first_hours(history: Floats, season: int, rng: np.random.Generator) -> None:
    """Under half a season, so that only the clock says whether the rest of it will be busier."""
    history[: -int(rng.uniform(1, season / 2 + 1))] = np.nan


def _short_history(history: Floats, season: int, rng: np.random.Generator) -> None:
    history[: -int(rng.uniform(2 * season, len(history)))] = np.nan


def _short_silence(history: Floats, season: int, rng: np.random.Generator) -> None:
    """Of up to a season, and near the origin."""
    end = len(history) + 1 - int(_log_uniform(rng, 1, 2 * season))
    history[end - int(_log_uniform(rng, 1, season)) : end] = np.nan


def _long_silence(history: Floats, season: int, rng: np.random.Generator) -> None:
    """Of up to most of the window. Half of them still last."""
    length = int(min(season * _log_uniform(rng, 1, 24), 0.9 * len(history)))
    end = len(history) if rng.random() < 0.5 else len(history) - int(_log_uniform(rng, 1, 7 * season))
    history[max(end - length, season) : end] = np.nan


def _unmeasured_hours(history: Floats, season: int, rng: np.random.Generator) -> None:
    """The same part of the season is missing each time, as when a cell sleeps. That may have begun lately."""
    steps = np.arange(len(history))
    missing = (steps + rng.integers(season)) % season < season * rng.uniform(0.05, 0.6)
    since = 0 if rng.random() < 0.6 else rng.integers(len(history))
    history[missing & (steps >= since)] = np.nan


def _scattered_gaps(history: Floats, season: int, rng: np.random.Generator) -> None:
    history[rng.random(len(history)) < _log_uniform(rng, 0.01, 0.6)] = np.nan


# Each with the share of windows that get it. Changes of level are rare, as their share becomes the model's belief
# of how often a level changes. Gaps may be common: the model is told of them, so they bias nothing.
LEVEL_CHANGES: dict[Disturbance, float] = {_lasting_change: 0.07, _ended_event: 0.05}
GAPS: dict[Disturbance, float] = {
    _new_cell: 0.06,
    _short_silence: 0.04,
    _long_silence: 0.05,
    _unmeasured_hours: 0.025,
    _scattered_gaps: 0.025,
}
SHORT_SHARE = 0.35  # a new deployment has only a part of the window
_FIRST_HOURS_SHARE = 0.06
SHORT_HISTORIES: dict[Disturbance, float] = {_short_history: SHORT_SHARE, _first_hours: _FIRST_HOURS_SHARE}


def disturb(histories: Floats, season: int, rng: np.random.Generator, shares: dict[Disturbance, float]) -> None:
    """Changes some rows of (rows, window) in place."""
    for disturbance, share in shares.items():
        for row in np.flatnonzero(rng.random(len(histories)) < share):
            if disturbance in LEVEL_CHANGES and (histories[row] < 0).any():
                continue  # a level in dBm does not change by a factor
            disturbance(histories[row], season, rng)


def begin_events(histories: Floats, truth: Floats, leads: Ints, season: int, rng: np.random.Generator) -> None:
    """Gives some rows an event that has begun, and so raises their first true values too. It works in place."""
    for row in np.flatnonzero(rng.random(len(histories)) < _ONGOING_SHARE):
        if (histories[row] < 0).any():
            continue
        factor = _log_uniform(rng, *_EVENT_FACTORS)
        histories[row, -_event_length(season, rng) :] *= factor
        steps_left = rng.geometric(1 / (1 + season / 8)) - 1  # three hours on average, however long it has lasted
        truth[row, leads[row] <= steps_left] *= factor
