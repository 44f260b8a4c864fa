"""Curves as text, with one letter for each value, which is as fine as a plot can show."""

from typing import Any

import numpy as np

from celltide.arrays import Floats

# Printable characters that need no escape in JSON or in HTML.
ALPHABET = np.array([code for code in range(ord("#"), ord("~") + 1) if chr(code) not in "&<>\\"], np.uint8)
LEVELS = len(ALPHABET) - 1  # the last letter is a gap


def _letters(values: Floats, low: float, high: float) -> str:
    span = (high - low) or 1
    level = np.rint((values - low) / span * (LEVELS - 1))
    return ALPHABET[np.nan_to_num(level, nan=LEVELS).astype(np.intp)].tobytes().decode()


def _short(value: Any) -> float:
    """With no more digits than a float32 has; 0 for NaN."""
    return float(f"{np.nan_to_num(value):.9g}")


def coded_curves(truth: Floats, forecast: Floats, lower: Floats, upper: Floats, peak: Any = ()) -> list[Any]:
    """One cell's plot, as charts.js decodes it: the least and the greatest value, the four lines, and the flags.

    The flags are a text of 0 and 1 that ends with the last 1.
    """
    lines = (truth, forecast, lower, upper)
    values = np.concatenate(lines)
    low = _short(np.fmin.reduce(values))
    high = _short(np.fmax.reduce(values))
    flags = "".join(np.where(peak, "1", "0")).rstrip("0")
    return [low, high, *(_letters(line, low, high) for line in lines), flags]
