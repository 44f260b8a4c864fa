"""Summarise how each cell's KPIs move, in the three numbers of temporal dynamics clustering."""

import argparse
from pathlib import Path

from celltide.api.dynamics import tdc_in_columns
from celltide.commands import flags
from celltide.data.writing import write_columns


def configure(parser: argparse.ArgumentParser) -> None:
    flags.add_data(parser)
    flags.add_hours(parser)
    parser.add_argument(
        "--clusters",
        type=Path,
        metavar="FILE",
        help="add each cell's cluster, by the centres that `celltide cluster --centres` saved",
    )
    flags.add_out(parser)


def run(arguments: argparse.Namespace) -> None:
    write_columns(arguments.out, tdc_in_columns(**flags.keywords(arguments, "out")))
