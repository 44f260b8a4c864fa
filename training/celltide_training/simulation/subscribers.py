"""An event log for a simulated network: subscribers drift to the busier of the nearby cells."""

from collections.abc import Iterator

import numpy as np

from celltide.arrays import Floats, Ints
from celltide.data.panel import Panel
from celltide.data.times import HOUR, format_times

SUBSCRIBERS_FOR_A_CELL = 12
EVENTS_AN_HOUR = 16  # in a cell at its mean load
MOVES_AN_HOUR = 0.6  # of one subscriber
NEARBY = 7  # cells that a subscriber may move to, the present one among them
_STREAM = 2  # sets the log's random numbers apart from others of the same seed
_LEAST_PULL = 0.05  # of an empty cell, where a cell at its mean load has 1


def _nearby_cells(positions: Floats) -> Ints:
    """(cells, NEARBY), the nearest first."""
    return np.array([np.argsort(np.linalg.norm(positions - position, axis=1))[:NEARBY] for position in positions])


def _destinations(options: Ints, load: Floats, rng: np.random.Generator) -> Ints:
    """One cell from each row of options, with a chance in proportion to its load."""
    # The largest of the logarithms, each with Gumbel noise added, is a draw with just those chances.
    scores = np.log(load[options] + _LEAST_PULL) + rng.gumbel(size=options.shape)
    return options[np.arange(len(options)), scores.argmax(axis=1)]


def events(panel: Panel, positions: Floats, seed: int) -> Iterator[tuple[str, str, str]]:
    """Rows of time,cell,subscriber, in the order of time."""
    rng = np.random.default_rng([seed, _STREAM])
    cells = len(panel.cells)
    hours = panel.period / HOUR  # in a step
    relative_load = np.nan_to_num(panel.series())
    relative_load /= np.maximum(relative_load.mean(axis=1, keepdims=True), 1e-9)
    nearby = _nearby_cells(positions)
    cell_of = np.arange(cells).repeat(SUBSCRIBERS_FOR_A_CELL)  # each subscriber's
    for start, load in zip(panel.seconds.tolist(), relative_load.T, strict=True):
        moving = np.flatnonzero(rng.random(len(cell_of)) < MOVES_AN_HOUR * hours)
        cell_of[moving] = _destinations(nearby[cell_of[moving]], load, rng)
        present = np.bincount(cell_of, minlength=cells)
        event_counts = rng.poisson(EVENTS_AN_HOUR * hours * load[cell_of] / present[cell_of])
        subscribers = rng.permutation(np.arange(len(cell_of)).repeat(event_counts))
        times = format_times(start + np.sort(rng.integers(panel.period, size=len(subscribers))))
        for time, subscriber in zip(times, subscribers.tolist(), strict=True):
            yield time, panel.cells[cell_of[subscriber]], f"u{subscriber}"
