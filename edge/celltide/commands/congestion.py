"""Give each cell's chance of reaching a limit in the coming week, or any other span."""

import argparse

from celltide.api.capacity import congestion_in_columns
from celltide.commands import flags
from celltide.data.writing import write_columns


def configure(parser: argparse.ArgumentParser) -> None:
    flags.add_data(parser)
    flags.add_model(parser, starter=True)
    flags.add_above(parser, " (default: the 0.995 quantile of each cell's window)")
    flags.add_horizon(parser, "7d, or as far as the bundle reaches")
    flags.add_at_least(parser)
    flags.add_out(parser)


def run(arguments: argparse.Namespace) -> None:
    write_columns(arguments.out, congestion_in_columns(**flags.keywords(arguments, "out")))
