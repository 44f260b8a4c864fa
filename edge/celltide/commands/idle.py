"""Predict when each cell may sleep."""

import argparse

from celltide.commands import flags, opening
from celltide.forecasting import first_steps, idle_windows
from celltide.output import escape, write_csv
from celltide.results import IDLE, idle_rows


def configure(parser: argparse.ArgumentParser) -> None:
    flags.add_data(parser)
    flags.add_model(parser)
    parser.add_argument("--since", metavar="TIME", help="predict from every origin from here on, not just the last")
    flags.add_sleep(parser)
    flags.add_out(parser)


def run(arguments: argparse.Namespace) -> None:
    model, pieces = opening.model_and_data(arguments, arguments.graph)
    panel = next(pieces)
    firsts = first_steps(panel, opening.since(arguments, model))
    awake = opening.kept_awake(arguments.keep_awake, panel.cells)
    windows, idle = idle_windows(model, panel, firsts, arguments.confidence, awake)
    write_csv(arguments.out, IDLE, idle_rows(list(map(escape, panel.cells)), panel, firsts, windows, idle))
