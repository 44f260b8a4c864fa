"""Write the data as one tidy table: time, cell and a column for each KPI."""

import argparse

from celltide.api.reading import read
from celltide.commands import flags
from celltide.data.writing import write_tidy

MAY_REPLACE = ("data",)  # a file may be converted in place


def configure(parser: argparse.ArgumentParser) -> None:
    flags.add_data(parser)
    flags.add_out(parser)


def run(arguments: argparse.Namespace) -> None:
    write_tidy(arguments.out, read(**flags.keywords(arguments, "out")))
