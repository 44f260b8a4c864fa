"""Show what a data file, a folder, a checkpoint or a bundle holds."""

import argparse
from collections.abc import Sequence
from typing import Any

from celltide.commands import flags
from celltide.data.writing import write_json, write_text
from celltide.runtime.inspection import describe

_INDENT = "  "
_LONGEST_LIST_IN_A_LINE = 80  # characters


def configure(parser: argparse.ArgumentParser) -> None:
    flags.add_data(parser)
    flags.add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    facts = describe(arguments.data, flags.read_options(arguments))
    if flags.wants_json(arguments):
        write_json(arguments.out, facts)
    else:
        write_text(arguments.out, "\n".join(_lines(facts)))


def _lines(facts: dict[str, Any], indent: str = "") -> list[str]:
    """A line `name: value` for each fact that is not empty. Nested facts are indented."""
    lines = []
    for name, value in facts.items():
        if not value and value != 0:
            continue
        # A nested name may be the user's own, such as a KPI's, so it keeps its underscores.
        label = f"{indent}{name}:" if indent else f"{name.replace('_', ' ')}:"
        if isinstance(value, dict):
            lines += [label, *_lines(value, indent + _INDENT)]
        elif isinstance(value, list | tuple):
            lines += _list_lines(label, value, indent + _INDENT)
        elif isinstance(value, float):
            lines.append(f"{label} {value:.6g}")
        else:
            lines.append(f"{label} {value}")
    return lines


def _list_lines(label: str, items: Sequence[object], indent: str) -> list[str]:
    """A short list beside its label, and a long one below it with an item on each line."""
    texts = list(map(str, items))
    if sum(map(len, texts)) <= _LONGEST_LIST_IN_A_LINE:
        return [f"{label} {', '.join(texts)}"]
    return [label, *(indent + text for text in texts)]
