"""Inputs that tests make, and ways to read what commands print."""

import csv
import io
import json
import zipfile
from dataclasses import replace

import numpy as np

from celltide.cli import main
from celltide.data.panel import Panel
from celltide.data.writing import write_tidy
from celltide.runtime.bundle import Bundle
from celltide.service.row_formats import as_json
from celltide_export.archive import archive

SPLIT = "2026-01-20T00:00:00Z"
START = 1_767_571_200  # 2026-01-05
ORIGIN = np.datetime64("2026-01-22T23:00")
COMPACT = ("tdanet", "ven", "fmlp")


def must(*words):
    assert main(list(map(str, words))) == 0


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def panel_of(values, cells=None, period=3600, first=START, kpis=("traffic",)):
    values = np.asarray(values, np.float32)
    cells = tuple(cells or (f"c{index:03}" for index in range(len(values))))
    return Panel(cells, tuple(kpis), values.reshape(len(values), -1, len(kpis)), first, period)


def saved(path, content):
    if isinstance(content, Panel):
        write_tidy(path, content)
    else:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def assert_same(found, expected):
    assert (found.cells, found.first, found.period) == (expected.cells, expected.first, expected.period)
    np.testing.assert_array_equal(found.values, expected.values)


def waves(cells, length, seed=0):
    rng = np.random.default_rng(seed)
    daily = 60 + 40 * np.sin(2 * np.pi * np.arange(length) / 24 + rng.uniform(0, 6, (cells, 1)))
    return (daily * rng.lognormal(0, 0.15, daily.shape)).astype(np.float32)


def resealed(path, members=None, task=None, **fields):
    """A bundle's bytes with some parts changed, and with hashes that hold."""
    old = Bundle(path)
    manifest = replace(old.manifest, task=replace(old.manifest.task, **task or {}), **fields)
    return archive(manifest, {name: old.read(name) for name in old.fields["sha256"]} | (members or {}))


def tampered(path, name, change):
    """A bundle's bytes with one member changed, and with its old hashes."""
    file = io.BytesIO()
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as new:
        for member in old.namelist():
            new.writestr(member, change(old.read(member)) if member == name else old.read(member))
    return file.getvalue()


def served_rows(worker, route="forecasts", now=0):
    tables = [answers.routes[route] for answers in worker.answers if route in answers.routes]
    return json.loads(b"".join(as_json(part for table in tables for part in table.parts(now))))


def steady(cells=3, days=21, seed=0, period=3600):
    """From 20 at 03:00 to 100 at 15:00, with 5% of noise; and that rhythm itself, for a week more."""
    hours = np.arange((days + 7) * 86400 // period) * period / 3600
    usual = 60 - 40 * np.cos((hours - 3) * np.pi / 12)
    past = usual[: days * 86400 // period]
    return panel_of(past * np.random.default_rng(seed).lognormal(0, 0.05, (cells, len(past))), period=period), usual


def column(text, name):
    return np.array([row[name] or "nan" for row in rows(text)], np.float64)


def with_fields(**fields):
    return lambda text: json.dumps(json.loads(text) | fields)


def plain_tdc(series):
    """TDC of one series, as docs/decisions.md words it."""
    series = np.asarray(series, np.float32)
    steps = np.abs(np.diff(series)).astype(np.float64)
    steps, n = steps[~np.isnan(steps)], int((~np.isnan(steps)).sum())
    if n < 8:
        return np.full(3, np.nan)
    if not (deviation := np.nanstd(series.astype(np.float64))):
        return np.zeros(3)
    edge = np.quantile(steps, 1 - n ** (2 / 3) / np.log(np.log(n)) / n)
    main_part, tail = steps[steps <= edge], steps[steps > edge]
    return np.array([main_part.mean(), main_part.std(), tail.mean() if len(tail) else edge]) / deviation


def as_numbers(found, columns=("cell", "origin", "time", "forecast", "lower", "upper", "peak")):
    """Rows of CSV or of JSON in one form, without those that have no forecast."""
    texts = ("cell", "origin", "time", "start", "end", "neighbour", "kpi")
    kept = (row for row in found if row.get("forecast", 0) not in ("", None))
    return [tuple(row[name] if name in texts else float(row[name]) for name in columns) for row in kept]
