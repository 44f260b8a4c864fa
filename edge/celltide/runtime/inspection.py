"""Describes data, checkpoints and bundles. All three need only the base install."""

import itertools
import json
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from celltide.data.readers import panels, read_files
from celltide.data.readers.file_contents import Contents
from celltide.data.readers.options import ReadOptions
from celltide.data.times import format_duration, format_time
from celltide.errors import CelltideError, FileError, listed
from celltide.runtime.archive import holds_a_bundle
from celltide.runtime.bundle import Bundle, starts_like_a_checkpoint

CHECKPOINT_VERSION = 3
_MAX_HEADER = 64 << 20
_SHOWN_CELLS = 20
_UNSHOWN = ("calibration", "sha256", "details", "kpis", "stepwise", "first_version")


def checkpoint_header(path: Path) -> dict[str, Any] | None:
    """The description that a checkpoint keeps in its safetensors header; None for another kind of file."""
    with path.open("rb") as file:
        start = file.read(10)
        header_size = int.from_bytes(start[:8], "little")
        if not starts_like_a_checkpoint(start) or header_size > _MAX_HEADER:
            return None
        try:
            safetensors_header = json.loads(start[8:] + file.read(header_size - 2))
            header: dict[str, Any] = json.loads(safetensors_header["__metadata__"]["celltide"])
            is_newer = header["format_version"] > CHECKPOINT_VERSION
        except (ValueError, LookupError, TypeError, RecursionError):
            raise FileError(path, "this is not a celltide checkpoint, or it is cut or damaged.") from None
    if is_newer:
        versions = f"format version {header['format_version']}; this celltide reads up to {CHECKPOINT_VERSION}"
        raise FileError(path, f"the checkpoint has the newer {versions}. Upgrade celltide.")
    return header


def _model_facts(kind: str, fields: dict[str, Any]) -> dict[str, Any]:
    """A stored manifest without its long tables, and with its times as text."""
    facts = {name: value for name, value in fields.items() if name not in _UNSHOWN}
    for name in ("trained_until", "kpi_kind"):  # format version 1 lacks these
        facts.setdefault(name, None)
    if facts["trained_until"]:
        facts["trained_until"] = format_time(facts["trained_until"])
    for name in ("step", "source_step"):
        if facts[name]:
            facts[name] = format_duration(facts[name])
    return {"kind": kind, **facts}


def _is_bundle(path: Path) -> bool:
    """A damaged file counts by its ending, so that it gets a bundle's error."""
    try:
        with zipfile.ZipFile(path) as archive:
            return holds_a_bundle(archive)
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return path.suffix == ".ctide"


def _counter_facts(files: Iterator[Contents], paths: Sequence[Path]) -> dict[str, Any]:
    """Counters have their own objects and steps, so without --kpi they are listed and not put on a grid."""
    counters: set[str] = set()
    distributions: set[str] = set()
    objects: set[str] = set()
    formats: set[str] = set()
    steps: set[int] = set()
    times: set[int] = set()  # the first and the last of each block of readings
    file_count = 0
    for contents in files:
        file_count += 1
        counters.update(contents.columns)
        formats.add(contents.recognised["format"])
        distributions.update(contents.recognised.get("distributions", ()))
        for readings in contents.readings:
            objects.update(readings.cells)
            steps.add(readings.period)
            times.update([int(readings.times.min()), int(readings.times.max())])
    if not times:
        raise CelltideError(f"there are no measurements in {listed(map(str, paths))}: the data is empty.")
    return {
        "kind": "counters",
        "format": sorted(formats),
        "files": file_count,
        "start": format_time(min(times)),
        "end": format_time(max(times)),
        "steps": [format_duration(step) for step in sorted(steps - {0})],
        "objects": len(objects),
        "counters": sorted(counters - distributions),
        "distributions": sorted(distributions),
    }


def _peeked(files: Iterator[Contents]) -> tuple[dict[str, Any], Iterator[Contents]]:
    """What was recognised in the first file, and all the files again. None is kept in memory after its turn."""
    waiting = list(itertools.islice(files, 1))
    recognised = waiting[0].recognised if waiting else {}

    def every_file() -> Iterator[Contents]:
        while waiting:
            yield waiting.pop()
        yield from files

    return recognised, every_file()


def _data_facts(paths: Sequence[Path], options: ReadOptions) -> dict[str, Any]:
    recognised, files = _peeked(read_files(paths, options))
    are_counter_files = "distributions" in recognised
    if are_counter_files and not options.kpi:
        return _counter_facts(files, paths)
    cells: list[str] = []
    gaps: Any = 0  # these three become arrays, with a value for each KPI
    lowest: Any = np.nan
    highest: Any = np.nan
    for panel in panels(files, paths, options, in_pieces=True):
        cells += panel.cells
        gaps += np.isnan(panel.values).sum(axis=(0, 1))
        lowest = np.fmin(lowest, np.fmin.reduce(panel.values, axis=(0, 1)))
        highest = np.fmax(highest, np.fmax.reduce(panel.values, axis=(0, 1)))
    # All pieces have the same steps and KPIs, so the last one speaks for them.
    kpis = {
        name: {"gaps": int(gaps[index]), "min": float(lowest[index]), "max": float(highest[index]), "kpi_kind": kind}
        for index, (name, kind) in enumerate(zip(panel.kpis, panel.kinds, strict=True))
    }
    return {
        "kind": "data",
        **recognised,
        "start": format_time(panel.first),
        "end": format_time(panel.seconds[-1]),
        "step": format_duration(panel.period),
        "steps": panel.steps,
        "cells": len(cells),
        "first_cells": cells[:_SHOWN_CELLS],
        "kpis": kpis,
        "kpi_kind": panel.kind if len(set(panel.kinds)) == 1 else None,
    }


def describe(paths: Sequence[Path], options: ReadOptions) -> dict[str, Any]:
    """The facts that `celltide inspect` prints. The key `kind` says what the paths were taken for."""
    if len(paths) == 1 and paths[0].is_file():
        header = checkpoint_header(paths[0])
        if header:
            return _model_facts("checkpoint", header)
        if _is_bundle(paths[0]):
            bundle = Bundle(paths[0])
            return _model_facts("bundle", bundle.fields) | {"bytes": len(bundle.data), "members": bundle.sizes()}
    return _data_facts(paths, options)
