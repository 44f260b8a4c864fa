"""Measure latency, memory and size on this machine, beside the peers that are installed."""

import argparse
import contextlib
import ctypes
import importlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from celltide.commands import flags
from celltide.commands.flags import bounded
from celltide.data.writing import table, write_json, write_text
from celltide.errors import CelltideError, listed, log
from celltide.runtime.starter import STARTER
from celltide_bench.peers import PEERS, is_held_to_avx2
from celltide_bench.suites import SUITES, Settings, Tables

# The suites that time a bundle, which is the starter unless one is given.
_WITH_BUNDLES = {
    "c",
    "instructions",
    "latency",
    "command",
    "threads",
    "service",
    "service-year",
    "scale",
    "watch",
    "watch-year",
}
# The flags that go into Settings as they are.
_SETTINGS = ("cells", "engine", "precision", "threads", "max_cells", "seconds", "data", "jobs", "horizon", "peers")
# How the words of a column's name are shown.
_UNITS = {"us": "µs", "mb": "MB", "kb": "kB", "per": "/", "times": "×", "percent": "%", "nmae": "nMAE"}
MAY_REPLACE = ("work",)  # the results of an earlier run may lie there


def counts(text: str) -> list[int]:
    """Reads --cells."""
    return [bounded(int, 1, 10**6)(part) for part in text.split(",")]


def peers(text: str) -> tuple[str, ...]:
    """Reads --peers."""
    names = tuple(PEERS if text == "all" else text.split(","))
    unknown = set(names) - PEERS.keys()
    if unknown:
        raise argparse.ArgumentTypeError(f"there is no peer {listed(unknown)}")
    return names


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("bundles", nargs="*", type=Path, metavar="BUNDLE", help="default: the built-in starter model")
    add("--cells", type=counts, metavar="N,N", help="default: 1,12,1000, or the suite's own")
    add(
        "--checkpoint",
        type=Path,
        action="append",
        default=[],
        metavar="CKPT",
        help="adds PyTorch as a peer; may repeat",
    )
    add("--max-ms", type=bounded(float, 0), help="exit with 1 if the default engine's p99 is above this")
    add("--max-mb", type=bounded(float, 0), help="exit with 1 if its peak memory is above this")
    add("--seconds", type=bounded(float, 0.001, 600), default=0.3, help="to time each row (default: 0.3)")
    add("--peers", type=peers, metavar="NAME,NAME", help=f"all, or some of {', '.join(PEERS)} (default: the first two)")
    flags.add_horizon(parser)
    flags.add_engine(parser)
    flags.add_json(parser)
    add = parser.add_argument_group("other benchmarks, from docs/speed.md and docs/accuracy.md").add_argument
    add(
        "--suite",
        action="append",
        choices=SUITES,
        metavar="NAME",
        help=f"{', '.join(SUITES)} (default: latency and tdc)",
    )
    add("--data", type=Path, metavar="DIR", help="the folder of real sets, for the accuracy suites")
    add("--work", type=Path, metavar="DIR", help="keeps what is made and trained, so that a second run goes on from it")
    add("--jobs", type=bounded(int, 1, 256), default=1, help="models to train at once (default: 1)")


def _table_text(name: str, rows: list[dict[str, Any]]) -> str:
    every_column = dict.fromkeys(column for row in rows for column in row)
    columns = [column for column in every_column if column != "default"]
    header = [" ".join(_UNITS.get(word, word) for word in column.split("_")) for column in columns]
    values = [[row.get(column) for column in columns] for row in rows]
    return f"{name.replace('_', ' ')}\n{table(header, values)}"


def _text(tables: Tables, machine: dict[str, object]) -> str:
    heading = "{cpu}, {cores} cores, {isa}; Python {python}, numpy {numpy}, celltide {celltide}".format(**machine)
    return "\n\n".join([heading, *(_table_text(name, rows) for name, rows in tables.items())])


def _misses(rows: list[dict[str, Any]], max_ms: float | None, max_mb: float | None) -> list[str]:
    """A sentence for each budget that the default engine exceeds."""
    misses = []
    for row in rows:
        if not row["default"]:
            continue
        for value, unit, limit in ((row["p99_us"] / 1000, "ms", max_ms), (row["peak_mb"], "MB", max_mb)):
            if limit is not None and value > limit:
                cost = f"{row['bundle']} at {row['cells']:,} cells takes {value:.4g} {unit}"
                misses.append(f"{cost}, over the budget of {limit:g}")
    return misses


@contextlib.contextmanager
def _chatter_to_standard_error() -> Iterator[None]:
    """Some peers print from C, which would spoil the results."""
    standard_output = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        ctypes.CDLL(None).fflush(None)
        os.dup2(standard_output, 1)
        os.close(standard_output)


def _settings(arguments: argparse.Namespace, suites: list[str], work: Path) -> Settings:
    """A checkpoint may also stand among the bundles."""
    bundles = [path for path in arguments.bundles if path.suffix != ".ckpt"]
    checkpoints = (*arguments.checkpoint, *(path for path in arguments.bundles if path.suffix == ".ckpt"))
    if not bundles and _WITH_BUNDLES.intersection(suites):
        bundles = [STARTER]
    given = {name: value for name, value in vars(arguments).items() if name in _SETTINGS and value is not None}
    return Settings(bundles, work, checkpoints=checkpoints, **given)


def _warn_of_wider_peers(settings: Settings) -> None:
    wider_peers = [name for name in settings.peers if not PEERS[name].can_hold_to_avx2]
    if wider_peers and is_held_to_avx2():
        log.warning("warning: the core is held to AVX2, but %s may still use AVX-512.", listed(wider_peers))


def run(arguments: argparse.Namespace) -> int:
    from celltide_bench.timing import machine

    suites = arguments.suite or ["latency", "tdc"]
    has_budget = arguments.max_ms is not None or arguments.max_mb is not None
    if has_budget and "latency" not in suites:
        raise CelltideError("--max-ms and --max-mb apply to the latency suite.")
    tables: Tables = {}
    with tempfile.TemporaryDirectory() as scratch, _chatter_to_standard_error():
        settings = _settings(arguments, suites, arguments.work or Path(scratch))
        settings.work.mkdir(parents=True, exist_ok=True)
        _warn_of_wider_peers(settings)
        for name in suites:
            tables |= importlib.import_module(f"celltide_bench.{SUITES[name]}").run(settings)
    misses = _misses(tables.get("latency", []), arguments.max_ms, arguments.max_mb)
    if flags.wants_json(arguments):
        write_json(arguments.out, {"machine": machine(), **tables, "over_budget": misses})
    else:
        write_text(arguments.out, _text(tables, machine()))
    for miss in misses:
        log.error("%s.", miss)
    return 1 if misses else 0
