"""Results that are not rows: JSON documents, and tables for a terminal."""

import json
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from celltide.data.writing.endings import JSON_LINES, ending_of, text_output


def plain(value: Any) -> Any:
    """`value` as JSON can hold it: NumPy's numbers as Python's, and NaN as null."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def write_text(path: Path | None, text: str) -> None:
    """Writes `text` and a line end to a file, or else to standard output."""
    with text_output(path) as stream:
        print(text, file=stream)


def write_json(path: Path | None, value: Any) -> None:
    """Writes `value` as an indented JSON document, or on one line if the file's ending asks for that."""
    indent = None if ending_of(path).format in JSON_LINES else 2
    write_text(path, json.dumps(plain(value), indent=indent))


def _shown_float(value: float) -> str:
    if math.isnan(value):
        return "-"
    if abs(value) >= 1000:
        return f"{value:,.0f}"
    if abs(value) >= 10:
        return f"{value:.1f}"
    return f"{value:.4f}"


def _shown(value: object) -> str:
    if value is None:
        return "-"
    if isinstance(value, float):
        return _shown_float(value)
    if isinstance(value, int):
        return f"{value:,}"
    return str(value)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Aligns columns for a terminal: text to the left, numbers to the right."""
    body = list(rows)
    lines = [list(header)]
    lines += [list(map(_shown, row)) for row in body]
    for column in range(len(header)):
        width = max(len(line[column]) for line in lines)
        is_text = all(isinstance(row[column], str) for row in body)
        for line in lines:
            line[column] = line[column].ljust(width) if is_text else line[column].rjust(width)
    return "\n".join("  ".join(line).rstrip() for line in lines)
