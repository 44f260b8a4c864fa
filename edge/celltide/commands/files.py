"""Tells a command's outputs from its inputs, and checks the outputs before the command runs."""

import argparse
from collections.abc import Collection
from pathlib import Path

from celltide.api.outputs import refuse_to_replace, source_of_model
from celltide.data.writing import check_writable

# Flags that take either a value or the name of a file. Every other input is parsed as a Path.
_VALUE_OR_FILE = ("above", "idle_below", "keep_awake")


def check_out(arguments: argparse.Namespace, may_replace: Collection[str] = ()) -> None:
    """Fails if --out cannot be written, or is a file that another argument names.

    `may_replace` names the arguments whose files --out is allowed to replace.
    """
    out = getattr(arguments, "out", None)
    if out is None:
        return
    check_writable(out)
    inputs: list[object] = [source_of_model(getattr(arguments, "model", None))]
    for name, value in vars(arguments).items():
        if name == "out" or name in may_replace:
            continue
        if name in _VALUE_OR_FILE or _holds_paths(value):
            inputs.append(value)
    refuse_to_replace({"--out": out}, inputs)


def _holds_paths(value: object) -> bool:
    if isinstance(value, list):
        return any(isinstance(item, Path) for item in value)
    return isinstance(value, Path)
