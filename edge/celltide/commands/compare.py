"""Score two bundles on the same data; exit with 1 if the new one is worse."""

import argparse
from pathlib import Path

from celltide.api.results import Comparison
from celltide.api.scoring import compare
from celltide.commands import flags
from celltide.data.writing import table, write_json, write_text
from celltide.errors import CelltideError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "celltide compare DATA [DATA ...] --since TIME OLD NEW [options]"
    parser.add_argument(
        "files", nargs="+", type=Path, metavar="DATA", help="files or folders, then the old bundle and the new one"
    )
    flags.add_reading(parser)
    flags.add_engine(parser)
    parser.add_argument(
        "--since",
        required=True,
        metavar="TIME",
        help="where the test period begins; neither model should have been trained past it",
    )
    flags.add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    if len(arguments.files) < 3:
        raise CelltideError("give the data, then the old bundle and the new one.")
    *data, old, new = arguments.files
    comparison = compare(data, old, new, **flags.keywords(arguments, "files", "out", "json"))
    if flags.wants_json(arguments):
        write_json(arguments.out, comparison)
    else:
        write_text(arguments.out, _as_text(comparison))
    return 1 if comparison["worse"] else 0


def _verdict(comparison: Comparison) -> str:
    if comparison["worse"]:
        return "worse"
    return "better" if comparison["new"] < comparison["old"] else "no worse"


def _as_text(comparison: Comparison) -> str:
    change = f"nMAE {comparison['old']:.4f} -> {comparison['new']:.4f} over {comparison['horizon']} steps ahead"
    rows = [[cell["cell"], cell["old"], cell["new"]] for cell in comparison["worse_cells"]]
    lines = [
        f"{change}: the new bundle is {_verdict(comparison)}.",
        f"{len(rows):,} of {comparison['cells']:,} cells got worse.",
    ]
    if rows:
        lines.append(table(["cell", "old", "new"], rows))
    return "\n".join(lines)
