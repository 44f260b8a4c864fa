"""Draw each cell's recent history, its forecast and the band."""

import argparse

from celltide.api.plotting import plot
from celltide.commands import flags
from celltide.errors import log


def configure(parser: argparse.ArgumentParser) -> None:
    flags.add_data(parser)
    flags.add_out(parser, "the picture; its ending, such as .png, .svg or .pdf, gives the format")
    flags.add_model(parser, starter=True)
    flags.add_horizon(parser, "a day, and at least 7 steps, as far as the model reaches")
    flags.add_coverage(parser)
    parser.add_argument(
        "--history",
        type=flags.duration,
        metavar="SPAN",
        help="how much history to draw, as in 3d (default: a week, and at least 56 steps)",
    )


def run(arguments: argparse.Namespace) -> None:
    plot(**flags.keywords(arguments))
    log.info("wrote %s.", arguments.out)
