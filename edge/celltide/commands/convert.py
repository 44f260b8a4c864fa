"""Write what was read as tidy CSV: time,cell,<kpi>..."""

import argparse

from celltide.commands import flags
from celltide.data.readers import read_panel
from celltide.data.writing import write_tidy

MAY_REPLACE = ("data",)  # a file may be converted in place


def configure(parser: argparse.ArgumentParser) -> None:
    flags.add_data(parser)
    flags.add_out(parser)


def run(arguments: argparse.Namespace) -> None:
    write_tidy(arguments.out, read_panel(arguments.data, flags.read_options(arguments)))
