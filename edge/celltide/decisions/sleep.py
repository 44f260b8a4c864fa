"""When each cell may sleep (docs/decisions.md).

A forecast gives each step's chance of being idle. A window needs several steps to be idle together, so fixed paths
are drawn through those chances. Each path has a longest idle run, and the run that agrees best with the rest is taken.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from celltide.arrays import Bools, Floats, Ints
from celltide.data.limits import Limits, limits_for
from celltide.data.panel import Panel
from celltide.data.readers.file_bytes import marked_encoding
from celltide.data.readers.options import matches
from celltide.data.times import HOUR
from celltide.data.writing import unescape
from celltide.decisions.draws import DRAWS, noise, ranks, with_shared_part
from celltide.errors import CelltideError, listed
from celltide.runtime.forecasting import chances, histories
from celltide.runtime.graph_model import GraphModel
from celltide.runtime.idle_windows import IdleWindows, longest_run, overlap
from celltide.runtime.manifest import IdleRule
from celltide.runtime.model import Horizon, Model

CONFIDENCE = 0.5  # that a cell needs, where the bundle has no figure of its own

# A path's error has a part that lasts for the whole horizon, and a part that fades.
_LASTING_SHARE = 0.2  # of its variance
_FADING_TIME = 2 * HOUR
_CARRY_OVER = 0.8  # of the fading part, from one step to the next, however short the step

_CANDIDATES = 24  # paths whose windows are compared with those of all paths
_VALUES_AT_ONCE = 1 << 21
_LONGEST_FILE_NAME = 255  # a longer text is an error to ask the file system about


@functools.lru_cache(maxsize=8)
def _paths(steps: int, step: int) -> Floats:
    """Where in its distribution each step falls, from 0 to 1, as (DRAWS, steps). `step` is in seconds."""
    draws = noise(steps + 1)  # column 0 is the lasting part
    carried = _CARRY_OVER * math.exp(-step / _FADING_TIME)
    for column in range(2, steps + 1):
        draws[:, column] = carried * draws[:, column - 1] + math.sqrt(1 - carried**2) * draws[:, column]
    levels = (ranks(with_shared_part(draws, _LASTING_SHARE)) + 0.5) / DRAWS
    return levels.astype(np.float32)


def _likeliest_windows(chance: Floats, step: int) -> IdleWindows:
    """One window for each row of (rows, steps) chances of being idle."""
    is_idle = _paths(chance.shape[1], step) < chance[:, None]  # (rows, DRAWS, steps)
    runs = longest_run(is_idle)
    starts = runs.start.astype(np.int16)  # (rows, DRAWS); small integers make the overlaps quick
    ends = runs.end.astype(np.int16)
    has_window = ends > 0

    # The candidates are the windows of the first paths that have one.
    candidates = np.argsort(~has_window, axis=1, kind="stable")[:, :_CANDIDATES]
    candidate_starts = np.take_along_axis(starts, candidates, axis=1)
    candidate_ends = np.take_along_axis(ends, candidates, axis=1)
    overlaps = overlap((candidate_starts[:, :, None], candidate_ends[:, :, None]), (starts[:, None], ends[:, None]))
    best = overlaps.sum(axis=2).argmax(axis=1)

    # Where no path has a window, the step that is likeliest to be idle stands for one.
    rows = np.arange(len(chance))
    any_window = has_window.any(axis=1)
    quietest_step = np.nan_to_num(chance).argmax(axis=1)
    return IdleWindows(
        confidence=np.where(np.isnan(chance[:, 0]), np.nan, has_window.mean(axis=1)).astype(np.float32),
        start=np.where(any_window, candidate_starts[rows, best], quietest_step),
        end=np.where(any_window, candidate_ends[rows, best], quietest_step + 1),
    )


def windows_from_chances(chance: Floats, period: int) -> IdleWindows:
    """From (..., steps) chances that a step is idle: the window that overlaps the true one most, on average."""
    *shape, steps = chance.shape
    rows = chance.reshape(-1, steps)
    rows_at_once = max(_VALUES_AT_ONCE // DRAWS // max(steps, _CANDIDATES), 1)
    parts = [_likeliest_windows(rows[at : at + rows_at_once], period) for at in range(0, len(rows), rows_at_once)]
    return IdleWindows(*(np.concatenate(arrays).reshape(shape) for arrays in zip(*parts, strict=True)))


def idle_rule(model: Model, below: Limits | None, horizon: Horizon = None) -> IdleRule:
    """What counts as idle. A TGCN has learned its own rule, and any other model needs `below`."""
    learned = model.manifest.idle
    if learned:
        if below not in (None, learned.below) or model.steps(horizon) != model.horizon:
            raise CelltideError(
                "a tgcn bundle has learned its threshold and its horizon. Leave --idle-below and --horizon out."
            )
        return learned
    if below is None:
        raise CelltideError(
            f"{model.manifest.model} forecasts traffic. Say what is idle with --idle-below, or use a tgcn bundle."
        )
    return IdleRule(below or 0.0, recent=0, classes=False, confidence=CONFIDENCE)


def _predicted_windows(model: Model, panel: Panel, firsts: Ints, rule: IdleRule, horizon: Horizon) -> IdleWindows:
    if model.manifest.idle and isinstance(model, GraphModel):
        by_origin = [
            model.idle(history, origin, panel.cells) for history, origin in histories(panel, firsts, model.window)
        ]
        return IdleWindows(*(np.stack(arrays, axis=1) for arrays in zip(*by_origin, strict=True)))
    busy_chance = chances(model, panel, firsts, limits_for(rule.below, panel.cells), horizon)
    return windows_from_chances(1 - busy_chance, panel.period)


def idle_windows(
    model: Model,
    panel: Panel,
    firsts: Ints,
    confidence: float | None,
    awake: tuple[str, ...],
    below: Limits | None = None,
    horizon: Horizon = None,
) -> tuple[IdleWindows, Bools]:
    """The windows, and whether the cell may sleep in them, as arrays of (cells, origins).

    It may if the window has that `confidence`, it is measured at the origin, and no pattern of `awake` names it.
    """
    rule = idle_rule(model, below, horizon)
    if confidence is None:
        confidence = rule.confidence
    elif not isinstance(confidence, int | float) or not 0 <= confidence <= 1:
        raise CelltideError(f"--confidence must be from 0 to 1, not {confidence!r}.")
    windows = _predicted_windows(model, panel, firsts, rule, horizon)
    is_sure = windows.confidence >= confidence
    is_measured = ~np.isnan(panel.values[:, firsts - 1, 0])
    stays_awake = np.array([matches(cell, awake) for cell in panel.cells])
    return windows, is_sure & is_measured & ~stays_awake[:, None]


def _as_texts(given: object) -> list[str]:
    if given is None:
        return []
    if isinstance(given, Iterable) and not isinstance(given, str):
        return [str(item) for item in given]
    return [str(given)]


def _patterns_in_file(path: Path) -> list[str]:
    """One pattern a line, under an optional header `cell`."""
    data = path.read_bytes()
    text = data.decode(marked_encoding(data) or "utf-8", errors="replace")
    lines = [line.strip() for line in text.splitlines()]
    return [unescape(line.strip('"')) for line in lines if line not in ("", "cell")]


def _patterns_in(text: str, cells: Sequence[str]) -> list[str]:
    """A text is a file's name, a cell's name, or patterns between commas."""
    if len(text) <= _LONGEST_FILE_NAME and Path(text).is_file():
        return _patterns_in_file(Path(text))
    if "=" in text or text in cells:  # a distinguished name has commas of its own
        return [text]
    return [part.strip() for part in text.split(",")]


def unmatched(patterns: Iterable[str], cells: Iterable[str]) -> list[str]:
    """The patterns that fit none of the cells."""
    names = set(cells)
    not_names = [pattern for pattern in patterns if pattern not in names]
    return [pattern for pattern in not_names if not any(matches(cell, (pattern,)) for cell in names)]


def kept_awake(given: object, cells: Sequence[str] | None) -> tuple[str, ...]:
    """The patterns of --keep-awake. One that fits none of `cells` is an error: a typo would let a cell sleep."""
    patterns: list[str] = []
    for text in _as_texts(given):
        patterns += _patterns_in(text, cells or ())
    if cells is not None:
        unknown = unmatched(patterns, cells)
        if unknown:
            raise CelltideError(f"--keep-awake: no cell matches {listed(unknown)}.")
    return tuple(patterns)
