"""List the spells in which a cell dropped, surged or fell silent."""

import argparse

from celltide.api.spells import unusual_in_columns
from celltide.commands import flags
from celltide.data.writing import write_columns


def configure(parser: argparse.ArgumentParser) -> None:
    flags.add_data(parser)
    flags.add_model(parser, starter=True)
    parser.add_argument(
        "--since", metavar="TIME", help="list every spell from this time on, and not only those that still last"
    )
    flags.add_false_alerts(parser)
    flags.add_out(parser)


def run(arguments: argparse.Namespace) -> None:
    write_columns(arguments.out, unusual_in_columns(**flags.keywords(arguments, "out")))
