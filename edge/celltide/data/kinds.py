"""What a KPI is, which decides how its steps add up and where its forecasts stay (docs/data.md).

The rule that tells a kind is in C (edge/native/text/kind.c), where celltide-edge uses it too.
"""

import numpy as np

from celltide import _native
from celltide.arrays import Floats

# In the order of the C library's ct_kind, which counts them from 1 and keeps 0 for "not known".
KINDS = ("amount", "level", "percent", "cumulative")

_SAMPLED_CELLS = 16  # about so many are searched for a running total
_LEAST_RISES = 24  # a shorter climb may be a morning's traffic
_STEPS_PER_RESTART = 40  # a running total falls only when it restarts or wraps
_RISES_PER_RESTART = 10


def kind_by_name(name: str) -> str:
    """Returns the kind that a KPI's name tells: by its unit if it has one, and else by its words."""
    return KINDS[_native.kind_by_name(_as_c_text(name)) - 1]


def recognised_kind(name: str, values: Floats, marked: str | None = None) -> str:
    """Returns the kind that the name tells and the values of (cells, time) bear out.

    `marked` is a kind that the file itself showed. A KPI is an amount unless a sum of it is plainly wrong.
    """
    marked_number = KINDS.index(marked) + 1 if marked else 0
    return KINDS[_native.recognised_kind(_as_c_text(name), np.atleast_2d(values), marked_number) - 1]


def _as_c_text(name: str) -> bytes:
    return name.replace("\0", " ").encode(errors="replace")


def aggregate_of(kind: str | None) -> str:
    """Returns how the steps of such a KPI are joined into a longer step: "mean" or "sum"."""
    return "mean" if kind in ("level", "percent") else "sum"


def differences(totals: Floats) -> Floats:
    """Returns what a running total of (cells, time) gained in each step. A restart or a wrap is a gap."""
    gained = np.diff(totals.astype(np.float64, copy=False), axis=1, prepend=np.nan)
    return np.where(gained >= 0, gained, np.nan).astype(np.float32)


def looks_cumulative(values: Floats) -> bool:
    """Tells whether most cells of (cells, time) hardly ever fall, as a running total does.

    A step with no change counts for neither side: a large total may rise too little for float32 to show.
    """
    cell_gap = max(len(values) // _SAMPLED_CELLS, 1)
    changes = np.diff(values[::cell_gap], axis=1)
    steps = (~np.isnan(changes)).sum(axis=1)
    rises = (changes > 0).sum(axis=1)
    falls = (changes < 0).sum(axis=1)
    seldom_falls = (falls <= steps // _STEPS_PER_RESTART) & (_RISES_PER_RESTART * falls < rises)
    running_totals = seldom_falls & (rises >= _LEAST_RISES)
    return bool(2 * running_totals.sum() > (rises > 0).sum())
