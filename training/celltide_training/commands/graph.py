"""Make a graph of neighbouring cells: a table source,target,weight[,time]."""

import argparse
from pathlib import Path

import celltide
from celltide.commands import flags
from celltide.data.graph import write_graph
from celltide_training.functions.graphs import NEIGHBOURS, RADIUS, SPEARMAN, USUAL_SPEARMAN, make_graph


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("--sites", type=Path, metavar="FILE", help="link the nearest cells, by a table cell,lat,lon")
    add("--correlation", type=Path, nargs="+", metavar="DATA", help="link the cells whose changes are most alike")
    add("--handovers", type=Path, metavar="FILE", help="link cells by a table source,target,count[,time]")
    add(
        "--events",
        type=Path,
        metavar="LOG",
        help="link the cells that subscribers moved between in each --step (20min), by a log time,cell,subscriber",
    )

    add = parser.add_argument
    defaults = flags.defaults_of(celltide.make_graph)
    add("--until", metavar="TIME", help="use only what came before this time")
    add(
        "--neighbours",
        type=flags.within(NEIGHBOURS),
        default=defaults["neighbours"],
        metavar="N",
        help="the most neighbours of one cell (default: %(default)s)",
    )
    add(
        "--radius",
        type=flags.within(RADIUS),
        default=defaults["radius"],
        metavar="KM",
        help="with --sites, the furthest that a neighbour may be (default: %(default)s)",
    )
    add(
        "--spearman",
        type=flags.within(SPEARMAN),
        nargs="?",
        const=USUAL_SPEARMAN,
        metavar="R",
        help="with --correlation, correlate ranks, and keep the pairs that reach R (%(const)s if R is left out)",
    )
    add("--static", action="store_true", help="add the steps of --handovers or --events up into one graph")
    flags.add_out(parser)
    flags.add_reading(parser)


def run(arguments: argparse.Namespace) -> None:
    write_graph(arguments.out, make_graph(**flags.keywords(arguments, "out")))
