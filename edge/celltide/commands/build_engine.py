"""Build a TensorRT engine from a bundle, for this machine's GPU and TensorRT version."""

import argparse
from pathlib import Path

from celltide.commands import flags
from celltide.data.writing import whole_file
from celltide.errors import log
from celltide.runtime.bundle import Bundle
from celltide.runtime.engines import PRECISIONS
from celltide.runtime.engines.tensorrt_build import DEFAULT_MAX_CELLS, version
from celltide.runtime.loading import proven_engine


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bundle", type=Path, metavar="BUNDLE", help="a bundle from `celltide export`")
    flags.add_out(parser, "the engine")
    parser.add_argument("--precision", choices=PRECISIONS, help="the engine's arithmetic (default: the bundle's)")
    parser.add_argument(
        "--max-cells",
        type=flags.within(flags.MAX_CELLS),
        metavar="N",
        help=f"the most cells in one call to the engine (default: {DEFAULT_MAX_CELLS})",
    )


def run(arguments: argparse.Namespace) -> None:
    engine = proven_engine(Bundle(arguments.bundle), arguments.precision, arguments.max_cells)
    with whole_file(arguments.out) as file:
        file.write(engine)
    kilobytes = f"{len(engine) / 1000:,.0f}"
    log.info("wrote %s: %s kB, built with %s.", arguments.out, kilobytes, version())
