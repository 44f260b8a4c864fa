"""Write what was read as tidy CSV: time,cell,<kpi>..."""

import argparse

from celltide.commands import flags
from celltide.output import write_tidy
from celltide.readers import read_panel


def configure(parser: argparse.ArgumentParser) -> None:
    flags.add_data(parser)
    flags.add_out(parser)


def run(arguments: argparse.Namespace) -> None:
    write_tidy(arguments.out, read_panel(arguments.data, flags.read_options(arguments)))
