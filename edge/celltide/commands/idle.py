"""Predict when each cell may sleep."""

import argparse

from celltide.api.sleeping import idle_in_columns
from celltide.commands import flags
from celltide.data.writing import write_columns


def configure(parser: argparse.ArgumentParser) -> None:
    flags.add_data(parser)
    flags.add_model(parser, starter=True)
    flags.add_horizon(parser)
    parser.add_argument(
        "--since", metavar="TIME", help="predict from every origin from this time on, and not only from the last"
    )
    flags.add_sleep(parser)
    flags.add_out(parser)


def run(arguments: argparse.Namespace) -> None:
    write_columns(arguments.out, idle_in_columns(**flags.keywords(arguments, "out")))
