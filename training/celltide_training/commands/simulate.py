"""Make up a network's traffic."""

import argparse
from pathlib import Path

from celltide.api.outputs import refuse_to_replace
from celltide.commands import flags
from celltide.commands.flags import bounded
from celltide.data.times import DAY, MINUTE, format_time, parse_time
from celltide.data.writing import check_writable, write_csv, write_tidy
from celltide.errors import CelltideError
from celltide_training.simulation import files
from celltide_training.simulation.network import DISTRICT, Scenario, districts, simulate
from celltide_training.simulation.subscribers import events
from celltide_training.sites import write_sites

MAX_VALUES = 1 << 28  # in memory at once
MAX_EVENT_CELLS = 10_000


def configure(parser: argparse.ArgumentParser) -> None:
    add, usual = parser.add_argument, Scenario()
    add(
        "--out",
        dest="path",
        type=Path,
        metavar="PATH",
        help="a file, or a folder by --format (default: standard output)",
    )
    add(
        "--format",
        choices=("csv", "3gpp", "parquet"),
        help="3gpp and parquet are folders, unless --out ends in .parquet",
    )
    add("--cells", type=bounded(int, 1, 10**7), default=usual.cells, metavar="N", help=f"default: {usual.cells}")
    add("--days", type=bounded(float, 0.001, 3660), default=usual.days, metavar="D", help=f"default: {usual.days}")
    add("--step", type=flags.duration, default=usual.step, help="default: 15min")
    add("--start", default=format_time(usual.start), metavar="TIME", help="default: %(default)s")
    add("--seed", type=bounded(int, 0, 2**31), default=usual.seed, metavar="S", help="default: 0")
    add("--mixed", action="store_true", help="every kind of KPI, with bursts, growth, holidays and outages")
    add("--sites", type=Path, metavar="FILE", help="also write cell,lat,lon")
    add("--events", type=Path, metavar="FILE", help="also write a log of time,cell,subscriber")


def run(arguments: argparse.Namespace) -> None:
    path, step = arguments.path, arguments.step
    if DAY % step or step % MINUTE:
        raise CelltideError("--step must be whole minutes that divide a day.")
    if arguments.mixed and arguments.events:
        raise CelltideError("--events needs plain traffic. Leave --mixed out.")
    start = parse_time(arguments.start) // step * step
    scenario = Scenario(arguments.cells, arguments.days, step, arguments.seed, start, arguments.mixed)
    one_parquet = path is not None and path.suffix == ".parquet"
    kind = arguments.format or ("parquet" if one_parquet else "csv")
    in_pieces = kind == "parquet" and not one_parquet
    if kind != "csv" and path is None:
        raise CelltideError(f"--format {kind} needs --out.")
    if min(scenario.cells, DISTRICT) * scenario.steps > MAX_VALUES // 8:
        raise CelltideError(f"{scenario.steps:,} steps are too many for this many cells. Lower --days.")
    if not in_pieces and scenario.cells * scenario.steps > MAX_VALUES:
        raise CelltideError(f"this is over {MAX_VALUES:,} values. Write a folder with --format parquet.")
    if arguments.events and scenario.cells > MAX_EVENT_CELLS:
        raise CelltideError(f"--events takes at most {MAX_EVENT_CELLS:,} cells.")
    for file in filter(None, (arguments.sites, arguments.events, path if kind == "csv" else None)):
        check_writable(file)
    refuse_to_replace({"--out": path, "--sites": arguments.sites, "--events": arguments.events}, [])

    if in_pieces:
        files.write_parquet_folder(path, districts(scenario))
    else:
        {"csv": write_tidy, "3gpp": files.write_counters, "parquet": files.write_parquet}[kind](
            path, simulate(scenario)
        )
    if arguments.sites:
        write_sites(arguments.sites, scenario.names(range(scenario.cells)), scenario.coordinates())
    if arguments.events:
        rows = events(simulate(scenario), scenario.positions(), scenario.seed)
        write_csv(arguments.events, ["time", "cell", "subscriber"], rows)
