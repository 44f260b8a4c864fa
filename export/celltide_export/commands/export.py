"""Turn a trained network into a verified bundle, the one file that a box needs, or into a plain ONNX file."""

import argparse
from pathlib import Path

from celltide.commands import flags


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    source = "a checkpoint, or a trained network as FILE.onnx; for a plain file, also a bundle or the word starter"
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

    add = parser.add_argument_group("a network that was trained elsewhere").add_argument
    add("--data", nargs="+", type=Path, metavar="DATA", help="files or folders, which give its step and its bands")
    add("--window", metavar="STEPS", help="how much it reads: steps, or a span such as 2d (default: the file's)")
    add("--standardised", action="store_true", help="it takes and gives deviations from its window's mean")
    add("--until", metavar="TIME", help="use only the rows before this time")
    flags.add_reading(parser)

    about = "It also takes --step, --timezone and --kind. By default they are the bundle's; the starter's step is 1h."
    add = parser.add_argument_group("a plain ONNX file", about).add_argument
    add("--triton", metavar="FOLDER", help="write the file into this Triton model repository")
    add("--horizon", metavar="STEPS", help="how far ahead: steps, or a span such as 1d (default: the bundle's)")
    add(
        "--max-cells",
        type=flags.within(flags.MAX_CELLS),
        metavar="N",
        help="the most cells in one call, for Triton and trtexec (default: 1024)",
    )


def run(arguments: argparse.Namespace) -> None:
    from celltide_export.functions import export  # imports PyTorch, which --help does without

    export(**flags.keywords(arguments))
