"""Write one HTML page: the coming days, congestion, sleep, unusual cells, and the scores."""

import argparse
from pathlib import Path

import celltide
from celltide.commands import flags
from celltide.errors import log
from celltide_bench.functions import CLUSTERS, report


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    defaults = flags.defaults_of(celltide.report)
    flags.add_data(parser)
    flags.add_model(parser, starter=True)
    flags.add_horizon(parser, "a week, or as far as the bundle reaches")
    flags.add_above(parser, " (default: the 0.995 quantile of each cell's window)")
    add("--idle-below", metavar="X", help="show the idle windows below this load: a number, or a table cell,threshold")
    about_risk = "the highest chance that an idle window is spoiled (default: %(default)s)"
    add("--risk", type=float, default=defaults["risk"], metavar="P", help=about_risk)
    flags.add_out(parser, "the page, as in report.html")
    add("--since", metavar="TIME", help="where the test period begins (default: the last fifth, and at most a week)")
    add("--sites", type=Path, metavar="FILE", help="a table cell,lat,lon, for the map")
    add("-k", type=flags.within(CLUSTERS), default=defaults["k"], help="how many clusters (default: %(default)s)")
    flags.add_coverage(parser)


def run(arguments: argparse.Namespace) -> None:
    report(**flags.keywords(arguments))
    log.info("wrote %s.", arguments.out)
