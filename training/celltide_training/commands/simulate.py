"""Make up a network's traffic, to try celltide on."""

import argparse
from pathlib import Path

import celltide
from celltide.commands import flags
from celltide.data.writing import write_tidy
from celltide_training.functions.simulation import CELLS, DAYS, FORMATS, SEED, simulate


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    # Not under the name `out`, which is checked to be a file before a command runs: this may be a folder.
    add(
        "--out",
        dest="path",
        type=Path,
        metavar="PATH",
        help="the file to write, or the folder if --format says so (default: standard output)",
    )
    add("--format", choices=FORMATS, help="3gpp and parquet write folders, unless --out ends in .parquet")
    add("--cells", type=flags.within(CELLS), metavar="N", help="how many cells (default: %(default)s)")
    add("--days", type=flags.within(DAYS), metavar="D", help="how many days (default: %(default)s)")
    add("--step", type=flags.duration, help="the length of an interval (default: %(default)s)")
    add("--start", metavar="TIME", help="the time of the first interval (default: %(default)s)")
    add(
        "--seed", type=flags.within(SEED), metavar="S", help="another seed gives another network (default: %(default)s)"
    )
    add("--mixed", action="store_true", help="mix every kind of KPI, with bursts, growth, holidays and outages")
    add("--sites", type=Path, metavar="FILE", help="also write a table cell,lat,lon")
    add("--events", type=Path, metavar="FILE", help="also write a log time,cell,subscriber")
    defaults = flags.defaults_of(celltide.simulate)
    parser.set_defaults(**{name: defaults[name] for name in ("cells", "days", "step", "start", "seed")})


def run(arguments: argparse.Namespace) -> None:
    unwritten = simulate(arguments.path, **flags.keywords(arguments, "path"))
    if unwritten is not None:
        write_tidy(None, unwritten)
