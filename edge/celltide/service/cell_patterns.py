"""Finds the cells that a pattern fits, as --cells does, but quickly enough for a hub of many thousand."""

import re
from collections.abc import Sequence

from celltide.data.readers.options import matches


def fitting_cells(pattern: str, cells: Sequence[str]) -> list[str]:
    """Returns the cells that the pattern fits, in their order."""
    # A name can fit only if it holds the pattern's plain text, and that test is many times cheaper than `matches`.
    before_brackets = pattern.partition("[")[0]
    plain_text = max(re.split(r"[*?]", before_brackets), key=len)
    return [cell for cell in cells if plain_text in cell and matches(cell, (pattern,))]


def has_wildcard(pattern: str) -> bool:
    return any(mark in pattern for mark in "*?[")
