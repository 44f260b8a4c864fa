"""Build a TensorRT engine from a bundle, for this machine's GPU and TensorRT version."""

import argparse
from pathlib import Path

from celltide.commands import flags
from celltide.data.times import format_duration, seconds_in
from celltide.data.writing import whole_file
from celltide.errors import log
from celltide.runtime.bundle import Bundle
from celltide.runtime.engines import PRECISIONS
from celltide.runtime.engines.tensorrt_build import DEFAULT_MAX_CELLS, version
from celltide.runtime.loading import engine_steps, proven_engine
from celltide.runtime.starter import bundle_or_starter


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "bundle", type=Path, metavar="BUNDLE", help="a bundle from `celltide export`, or the word starter"
    )
    flags.add_out(parser, "the engine")
    parser.add_argument("--step", help="the data's step, as in 15min (default: the bundle's, and 1h for the starter)")
    flags.add_horizon(parser)
    parser.add_argument("--precision", choices=PRECISIONS, help="the engine's arithmetic (default: the bundle's)")
    parser.add_argument(
        "--max-cells",
        type=flags.within(flags.MAX_CELLS),
        metavar="N",
        help=f"the most cells in one call to the engine (default: {DEFAULT_MAX_CELLS})",
    )


def run(arguments: argparse.Namespace) -> None:
    bundle = Bundle(bundle_or_starter(arguments.bundle))
    bundle.adapt(None if arguments.step is None else seconds_in(arguments.step))
    steps = engine_steps(bundle.manifest, arguments.horizon)
    engine = proven_engine(bundle, arguments.precision, arguments.max_cells, steps)
    with whole_file(arguments.out) as file:
        file.write(engine)
    kilobytes = f"{len(engine) / 1000:,.0f}"
    task = bundle.manifest.task
    shape = f"{task.window:,} steps of {format_duration(task.step)} in, and {steps:,} out"
    log.info("wrote %s: %s kB, %s, built with %s.", arguments.out, kilobytes, shape, version())
