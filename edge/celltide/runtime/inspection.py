"""Describes data, checkpoints and bundles. All three need only the base install."""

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
from celltide.runtime.bundle import Bundle

CHECKPOINT_VERSION = 2
_MAX_HEADER = 64 << 20
_SHOWN_CELLS = 20
_UNSHOWN = ("calibration", "sha256", "details", "kpis", "stepwise", "first_version")


def checkpoint_header(path: Path) -> dict[str, Any] | None:
    """The description that a checkpoint keeps in its safetensors header; None for another kind of file."""
    with path.open("rb") as file:
        start = file.read(10)
        if start[8:] != b'{"' or (size := int.from_bytes(start[:8], "little")) > _MAX_HEADER:
            return None
        try:
            header: dict[str, Any] = json.loads(json.loads(start[8:] + file.read(size - 2))["__metadata__"]["celltide"])
            newer = header["format_version"] > CHECKPOINT_VERSION
        except (ValueError, LookupError, TypeError, RecursionError):
            raise FileError(path, "this is not a celltide checkpoint, or it is cut or damaged.") from None
    if newer:
        versions = f"format version {header['format_version']}; this celltide reads up to {CHECKPOINT_VERSION}"
        raise FileError(path, f"the checkpoint has the newer {versions}. Upgrade celltide.")
    return header


def _model_facts(kind: str, fields: dict[str, Any]) -> dict[str, Any]:
    facts = {name: value for name, value in fields.items() if name not in _UNSHOWN}
    facts["trained_until"] = facts.get("trained_until") and format_time(facts["trained_until"])
    facts["kpi_kind"] = facts.get("kpi_kind")
    steps = {name: format_duration(facts[name]) for name in ("step", "source_step") if facts[name]}
    return {"kind": kind, **facts, **steps}


def _is_bundle(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return holds_a_bundle(archive)
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return path.suffix == ".ctide"


def _counter_facts(files: Iterator[Contents], paths: Sequence[Path]) -> dict[str, Any]:
    """Counters have their own objects and steps, so without --kpi they are listed and not put on a grid."""
    counters, distributions, objects, formats, periods = (set[Any]() for _ in range(5))
    count, span = 0, list[int]()
    for contents in files:
        count += 1
        counters |= contents.columns
        formats.add(contents.recognised["format"])
        distributions.update(contents.recognised.get("distributions", ()))
        for readings in contents.readings:
            objects.update(readings.cells)
            periods.add(readings.period)
            span = [min([*span, int(readings.times.min())]), max([*span, int(readings.times.max())])]
    if not span:
        raise CelltideError(f"there are no measurements in {listed(map(str, paths))}: the data is empty.")
    return {
        "kind": "counters",
        "format": sorted(formats),
        "files": count,
        "start": format_time(span[0]),
        "end": format_time(span[1]),
        "steps": [format_duration(period) for period in sorted(periods - {0})],
        "objects": len(objects),
        "counters": sorted(counters - distributions),
        "distributions": sorted(distributions),
    }


def _data_facts(paths: Sequence[Path], options: ReadOptions) -> dict[str, Any]:
    files = read_files(paths, options)
    head = [contents] if (contents := next(files, None)) else []
    recognised = contents.recognised if contents else {}
    del contents

    def every() -> Iterator[Contents]:
        while head:
            yield head.pop()
        yield from files

    if "distributions" in recognised and not options.kpi:
        return _counter_facts(every(), paths)
    cells: list[str] = []
    gaps, low, high = 0, np.nan, np.nan
    for panel in panels(every(), paths, options, in_pieces=True):
        cells += panel.cells
        gaps += np.isnan(panel.values).sum(axis=(0, 1))
        low = np.fmin(low, np.fmin.reduce(panel.values, axis=(0, 1)))
        high = np.fmax(high, np.fmax.reduce(panel.values, axis=(0, 1)))
    ranges = zip(panel.kpis, panel.kinds, *(np.asarray(part).tolist() for part in (gaps, low, high)), strict=True)
    return {
        "kind": "data",
        **recognised,
        "start": format_time(panel.first),
        "end": format_time(panel.seconds[-1]),
        "step": format_duration(panel.period),
        "steps": panel.steps,
        "cells": len(cells),
        "first_cells": cells[:_SHOWN_CELLS],
        "kpis": {
            name: {"gaps": n, "min": least, "max": most, "kpi_kind": kind} for name, kind, n, least, most in ranges
        },
        "kpi_kind": panel.kind if len(set(panel.kinds)) == 1 else None,
    }


def describe(paths: Sequence[Path], options: ReadOptions) -> dict[str, Any]:
    if len(paths) == 1 and paths[0].is_file():
        if header := checkpoint_header(paths[0]):
            return _model_facts("checkpoint", header)
        if _is_bundle(paths[0]):
            bundle = Bundle(paths[0])
            return _model_facts("bundle", bundle.fields) | {"bytes": len(bundle.data), "members": bundle.sizes()}
    return _data_facts(paths, options)
