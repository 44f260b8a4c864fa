"""Group cells by how their traffic moves, from data or from the output of `celltide tdc`."""

import argparse
from pathlib import Path
from typing import Any

import celltide
from celltide.api.outputs import refuse_to_replace
from celltide.commands import flags
from celltide.data.writing import write_columns, write_json
from celltide.decisions.clusters import UNLABELLED
from celltide_training.functions.clusters import CLUSTERS, Clustering, cluster


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    defaults = flags.defaults_of(celltide.cluster)
    flags.add_data(parser)
    add("-k", type=flags.within(CLUSTERS), default=defaults["k"], help="how many clusters (default: %(default)s)")
    flags.add_hours(parser)
    add("--centres", type=Path, metavar="FILE", help="save the centres, which `tdc` and `evaluate` take as --clusters")
    flags.add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    refuse_to_replace({"--out": arguments.out, "--centres": arguments.centres}, [])
    clustering = cluster(**flags.keywords(arguments, "out", "json"))
    if arguments.json:
        write_json(arguments.out, _as_json(clustering))
    else:
        write_columns(arguments.out, [clustering.columns()])


def _as_json(clustering: Clustering) -> dict[str, Any]:
    labels = [None if label == UNLABELLED else label for label in clustering.labels.tolist()]
    return {
        **clustering.scores,
        **vars(clustering.centres),
        "sizes": clustering.sizes,
        "cells": dict(zip(clustering.cells, labels, strict=True)),
    }
