"""Checks that a result will replace neither a file that it is made from nor another result."""

import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from celltide.data.readers.file_bytes import STANDARD_INPUT
from celltide.data.readers.files import find_files
from celltide.errors import CelltideError, FileError
from celltide.runtime.model import Model


def refuse_to_replace(outputs: Mapping[str, Path | None], inputs: Iterable[object]) -> None:
    """Raises an error if an output is one of the input files, or if two outputs are one file.

    `outputs` holds each output's path under the name of its flag. `inputs` are arguments as the user gave them:
    paths of files or folders, loaded models, or lists of those. Anything else is passed over. Files are compared by
    their identity on disk, so a link or another spelling of the path makes no difference.
    """
    paths = {flag: path for flag, path in outputs.items() if path is not None and not _is_stream(path)}
    _refuse_shared_paths(paths)
    existing = {flag: path for flag, path in paths.items() if path.is_file()}
    if not existing:
        return
    for name, status in _input_files(inputs):
        for flag, path in existing.items():
            if os.path.samestat(status, path.stat()):
                raise FileError(
                    path, f"{flag} would replace {name}, which this result is made from. Name another file."
                )


def tables_among(reading: Mapping[str, object]) -> list[object]:
    """The side tables that reading keywords name."""
    return [reading.get("exclude"), reading.get("groups")]


def source_of_model(model: object) -> str | None:
    """The file that defines a user's network, given as a class or as `FILE.py:CLASS`."""
    if isinstance(model, type):
        return getattr(sys.modules.get(model.__module__), "__file__", None)
    if isinstance(model, str) and ":" in model:
        return model.rpartition(":")[0]
    return None


def _is_stream(path: Path) -> bool:
    """Whether this is a pipe or a device, such as /dev/null, where writing replaces nothing."""
    return path.exists() and not path.is_file() and not path.is_dir()


def _refuse_shared_paths(paths: Mapping[str, Path]) -> None:
    flag_by_path: dict[str, str] = {}
    for flag, path in paths.items():
        first_flag = flag_by_path.setdefault(os.path.realpath(path), flag)
        if first_flag != flag:
            raise FileError(path, f"{first_flag} and {flag} would both be written here. Give each its own file.")


def _input_files(inputs: Iterable[object]) -> Iterator[tuple[str, os.stat_result]]:
    """Each file that the inputs stand for: its name for a message, and its status."""
    for given in inputs:
        if isinstance(given, list | tuple):
            yield from _input_files(given)
        elif isinstance(given, Model):
            yield from _input_files([given.path])
        elif isinstance(given, str | os.PathLike):
            try:
                yield from _files_at(Path(given))
            except (CelltideError, OSError, ValueError):
                continue  # It is a number or a pattern, or else its reader will say what is wrong with it.


def _files_at(path: Path) -> Iterator[tuple[str, os.stat_result]]:
    if path == STANDARD_INPUT:
        yield "the file on standard input", os.fstat(sys.stdin.fileno())
        return
    for file in find_files([path]):
        yield f"the input {file}", file.stat()
