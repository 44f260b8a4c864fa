"""Forecast each cell, with a band and a flag for likely peaks."""

import argparse

from celltide.api.forecasting import forecasts_in_columns
from celltide.commands import flags
from celltide.data.writing import write_columns


def levels(text: str) -> list[float]:
    """The type of --quantiles: numbers with commas between."""
    try:
        return [float(level) for level in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError("write it like 0.1,0.95") from None


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    flags.add_data(parser)
    flags.add_model(parser, starter=True)
    flags.add_horizon(parser)
    add("--since", metavar="TIME", help="forecast from every origin from this time on, and not only from the last")
    flags.add_coverage(parser)
    flags.add_above(parser)
    add(
        "--quantiles",
        type=levels,
        action="extend",
        metavar="P,P",
        help="add a column for each of these levels: 0.1,0.95 adds q0.1 and q0.95",
    )
    add("--experts", action="store_true", help="add a column with the weight of each of a MoQ model's experts")
    flags.add_out(parser)


def run(arguments: argparse.Namespace) -> None:
    write_columns(arguments.out, forecasts_in_columns(**flags.keywords(arguments, "out")))
