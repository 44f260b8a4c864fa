"""Count a log of time,cell,subscriber into a table of each cell's demand and subscribers."""

import argparse
from pathlib import Path

from celltide.commands import flags
from celltide.data.events import FEATURES, EventLog, count_events
from celltide.data.writing import write_csv


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("log", type=Path, metavar="LOG", help="a table time,cell,subscriber, with its rows in any order")
    add("--step", type=flags.duration, default="20min", help="the interval to count in (default: %(default)s)")
    flags.add_reading(parser, ("timezone", "date_order", "encoding", "sheet", "time_column", "cell_column"))
    flags.add_out(parser)


def run(arguments: argparse.Namespace) -> None:
    events = EventLog(arguments.log, arguments.timezone, arguments.date_order, flags.read_options(arguments))
    write_csv(arguments.out, ["time", "cell", *FEATURES], count_events(events, arguments.step))
