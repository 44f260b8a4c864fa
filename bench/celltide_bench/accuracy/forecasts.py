"""The default model and the starter beside the peers and the naive rules, at every horizon; and the other models."""

from typing import Any

import numpy as np

from celltide import load
from celltide.arrays import Floats
from celltide.data.times import parse_time
from celltide.errors import log
from celltide.evaluation.scores import ForecastScores
from celltide.runtime.bands import Forecast
from celltide.runtime.forecasting import first_steps, histories
from celltide_bench.accuracy.trials import (
    GROWTH,
    LTE,
    MILAN,
    NANJING,
    PEERS,
    Split,
    Trial,
    has_peers,
    installed,
    results,
)
from celltide_bench.suites import Settings, Tables

SPLITS = (
    MILAN,
    MILAN._replace(horizon=24, step="1h"),
    NANJING,
    NANJING._replace(horizon=24),
    *(LTE._replace(horizon=horizon) for horizon in (2, 24, 168)),
    *(GROWTH._replace(horizon=horizon) for horizon in (2, 24, 168)),
    Split("daily", "2020-01-01T00:00:00Z", 28, every=7),
)
M4 = Split("m4-hourly", "2020-03-01T00:00:00Z", 48)
OTHERS = (("tdanet", ""), ("ven", ""), ("fmlp", "--scaling 1"), ("mlp", ""))  # models, with their training flags
_MAIN_SPLITS = (MILAN, NANJING, LTE)  # for the other models, and for wild readings
_NAIVE = ("last_value", "yesterday", "last_week", "weeks_median")
_OVERFLOW_CODE = 4294967295

_Results = dict[Trial, dict[str, Any]]


def _peer_trials(split: Split) -> list[Trial]:
    """NHITS takes ten minutes at a fine step, so it runs on two hourly sets only."""
    peers = list(PEERS) if split in (NANJING, LTE) else ["lightgbm"]
    return [Trial(split, peer) for peer in peers if installed(peer)]


def _accuracy_row(split: Split, outcomes: _Results) -> dict[str, Any]:
    auto = outcomes[Trial(split, "auto")]
    starter = outcomes[Trial(split, "starter")]
    peers = {trial.model: outcomes[trial]["model"] for trial in _peer_trials(split)}
    lightgbm = peers.get("lightgbm", {})  # the one peer with a band
    return {
        "set": split.label,
        "auto": auto["model"]["nmae"],
        "starter": starter["model"]["nmae"],
        **{name: scores["nmae"] for name, scores in peers.items()},
        "naive": min(auto[rule]["nmae"] for rule in _NAIVE),
        "band_loss": auto["model"]["band_loss"],
        "coverage": auto["model"]["coverage"],
        "coverage_95": auto["model"]["coverage_95"],
        "starter_coverage": starter["model"]["coverage"],
        "peer_band_loss": lightgbm.get("band_loss"),
        "peer_coverage": lightgbm.get("coverage"),
        "kb": auto["kb"],
        "training_seconds": auto["training_seconds"],
    }


def _other_model_rows(trials: list[Trial], outcomes: _Results) -> list[dict[str, Any]]:
    """A row for each model, with its nMAE on each set, and its largest size and training time."""
    rows: dict[str, dict[str, Any]] = {}
    for trial in trials:
        row = rows.setdefault(trial.label, {"model": trial.label, "kb": 0, "training_seconds": 0})
        row[trial.split.label] = outcomes[trial]["model"]["nmae"]
        for cost in ("kb", "training_seconds"):
            row[cost] = max(row[cost], outcomes[trial][cost])
    return list(rows.values())


def _with_one_wild_reading(history: Floats, reach: int, rng: np.random.Generator) -> Floats:
    """A copy in which one of each cell's last `reach` readings is wild.

    It is an overflow code, -1, or 10 to a million times the cell's largest.
    """
    cells = len(history)
    huge = np.nan_to_num(np.fmax.reduce(history, axis=1)) * 10 ** rng.uniform(1, 6, cells)
    steps_back = rng.integers(1, reach + 1, cells)
    spoiled = history.copy()
    spoiled[np.arange(cells), -steps_back] = np.choose(rng.integers(3, size=cells), [huge, _OVERFLOW_CODE, -1])
    return spoiled


def _with_wild_readings(split: Split, settings: Settings) -> dict[str, Any]:
    """How much the default model's error rises when every window holds a wild reading."""
    panel = split.panel(settings)
    model = load(Trial(split, "auto").bundle(settings))
    origin_steps = first_steps(panel, parse_time(split.time), split.horizon)
    reach = min(model.window, origin_steps[0])
    rng = np.random.default_rng(0)

    def nmae(wild: bool) -> float:
        by_origin = []
        for history, origin in histories(panel, origin_steps, model.window):
            if wild:
                history = _with_one_wild_reading(history, reach, rng)
            by_origin.append(model.forecast(history, origin))
        forecast = Forecast(*(np.stack(arrays, axis=1) for arrays in zip(*by_origin, strict=True)))
        scores = ForecastScores()
        scores.add(panel, int(origin_steps[0]), origin_steps, forecast)
        return scores.summary()["model"]["nmae"]

    return {"set": split.label, "rise_percent": 100 * (nmae(wild=True) / nmae(wild=False) - 1)}


def run(settings: Settings) -> Tables:
    if not has_peers():
        log.warning("warning: the 'peers' extra is not installed whole, so some peers are left out.")
    ours = [Trial(split, model) for split in (*SPLITS, M4) for model in ("auto", "starter")]
    peers = [trial for split in SPLITS for trial in _peer_trials(split)]
    others = [Trial(split, model, flags) for model, flags in OTHERS for split in _MAIN_SPLITS]
    outcomes = results([*ours, *peers, *others], settings)
    m4_mase = {
        "auto": outcomes[Trial(M4, "auto")]["model"]["mase"],
        "starter": outcomes[Trial(M4, "starter")]["model"]["mase"],
        "yesterday": outcomes[Trial(M4, "auto")]["yesterday"]["mase"],
    }
    return {
        "accuracy": [_accuracy_row(split, outcomes) for split in SPLITS],
        "m4_hourly_mase": [m4_mase],
        "other_models": _other_model_rows(others, outcomes),
        "wild_readings": [_with_wild_readings(split, settings) for split in _MAIN_SPLITS],
    }
