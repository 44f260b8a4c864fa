"""Turn a checkpoint into a verified bundle, the one file that a box needs, or into a plain ONNX file."""

import argparse
from pathlib import Path

from celltide.commands import flags
from celltide.data.kinds import KINDS


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    source = "a checkpoint from `celltide train`; for a plain ONNX file, also a bundle or the word starter"
    add("checkpoint", type=Path, metavar="SOURCE", help=source)
    add("--out", type=Path, metavar="FILE", help="the bundle to write, as in city.ctide, or the file, as in city.onnx")
    add(
        "--precision",
        choices=("auto", "int8", "fp32", "fp16"),
        default="auto",
        help="the arithmetic that the bundle runs in unless told otherwise. auto keeps in float the layers that int8 "
        "would harm, and int8 fails if there are any. For a plain file, auto is fp32, and there is fp16 too "
        "(default: auto)",
    )
    add("--model", metavar="FILE.py:CLASS", help="your own network, as `celltide train` was given it")
    add("--tensorrt", action="store_true", help="also build a TensorRT engine, and write it beside the bundle")

    add = parser.add_argument_group("a plain ONNX file").add_argument
    add("--triton", metavar="FOLDER", help="write the file into this Triton model repository")
    add("--step", help="the data's step, as in 15min (default: the bundle's, and 1h for the starter)")
    add("--horizon", metavar="STEPS", help="how far ahead: steps, or a span such as 1d (default: the bundle's)")
    add("--timezone", metavar="ZONE", help="the zone of the daily rhythm (default: the bundle's, or UTC)")
    add("--kind", choices=KINDS, help="what the KPI is; a percent is held to 100 (default: the bundle's)")
    add(
        "--max-cells",
        type=flags.within(flags.MAX_CELLS),
        metavar="N",
        help="the most cells in one call, for Triton and trtexec (default: 1024)",
    )


def run(arguments: argparse.Namespace) -> None:
    from celltide_export.functions import export  # imports PyTorch, which --help does without

    export(**flags.keywords(arguments))
