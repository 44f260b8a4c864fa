"""Group cells by their dynamics, from data or from the output of `celltide tdc`. Prints cell,cluster."""

import argparse
from pathlib import Path

import numpy as np

from celltide.api.outputs import refuse_to_replace
from celltide.commands import flags
from celltide.data.writing import check_writable, escape, write_csv, write_json
from celltide.decisions.clusters import UNLABELLED, label_text
from celltide.errors import listed, log
from celltide_training.clustering import cluster, read_features


def configure(parser: argparse.ArgumentParser) -> None:
    flags.add_data(parser)
    parser.add_argument("-k", type=flags.bounded(int, 2, 100), default=3, help="how many clusters (default: 3)")
    flags.add_hours(parser)
    parser.add_argument("--centres", type=Path, metavar="FILE", help="save the centres, for `celltide tdc --clusters`")
    flags.add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    if arguments.centres:
        check_writable(arguments.centres)
    refuse_to_replace({"--out": arguments.out, "--centres": arguments.centres}, [arguments.data])
    features = read_features(arguments.data, flags.read_options(arguments), arguments.hours)
    centres, scores = cluster(features, arguments.k, arguments.hours)
    labels = centres.label(features.values)
    sizes, pairs = (
        np.bincount(labels[labels >= 0], minlength=arguments.k),
        list(zip(features.cells, labels.tolist(), strict=True)),
    )
    if arguments.centres:
        centres.save(arguments.centres)
    if arguments.json:
        cells = {cell: None if label == UNLABELLED else label for cell, label in pairs}
        write_json(arguments.out, {**scores, **vars(centres), "sizes": sizes, "cells": cells})
    else:
        write_csv(arguments.out, ["cell", "cluster"], ((escape(cell), label_text(label)) for cell, label in pairs))
    log.info("cells from calm to volatile: %s.", ", ".join(f"{size:,}" for size in sizes))
    log.info("silhouette %.3f, Davies-Bouldin %.3f, Calinski-Harabasz %.1f.", *scores.values())
    if unlabelled := [cell for cell, label in pairs if label == UNLABELLED]:
        log.warning("warning: too few measurements of some KPI, so no cluster, for %s.", listed(unlabelled))
