"""Turn a checkpoint into a verified bundle, the one file that a box needs."""

import argparse
from pathlib import Path

from celltide.commands import flags


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("checkpoint", type=Path, metavar="CKPT", help="a checkpoint from `celltide train`")
    flags.add_out(parser, "the bundle, as in city.ctide")
    add(
        "--precision",
        choices=("auto", "int8", "fp32"),
        default="auto",
        help="the arithmetic that the bundle runs in unless told otherwise. auto keeps in float the layers that int8 "
        "would harm, and int8 fails if there are any (default: auto)",
    )
    add("--model", metavar="FILE.py:CLASS", help="your own network, as `celltide train` was given it")
    add("--tensorrt", action="store_true", help="also build a TensorRT engine, and write it beside the bundle")


def run(arguments: argparse.Namespace) -> None:
    from celltide_export.functions import export  # imports PyTorch, which --help does without

    export(**flags.keywords(arguments))
