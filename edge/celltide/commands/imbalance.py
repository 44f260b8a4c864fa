"""List the coming steps in which a cell is loaded and its neighbours have room."""

import argparse
from typing import Any

from celltide.api.balancing import Search
from celltide.commands import flags
from celltide.data.writing import table, write_columns, write_json, write_text
from celltide.errors import CelltideError

# The scores that the table shows, each with its heading.
SCORES = {
    "balanced_accuracy": "balanced accuracy",
    "recall": "recall",
    "precision": "precision",
    "f1": "F1",
    "average_precision": "average precision",
}


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    flags.add_data(parser)
    flags.add_bundle(parser, starter=True)
    flags.add_horizon(parser)
    flags.add_imbalance(parser, required=True)
    flags.add_engine(parser)
    add("--since", metavar="TIME", help="score every origin from this time on, beside the naive rule")
    add("--list", action="store_true", help="with --since, list the imbalanced steps in place of the scores")
    flags.add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    wants_scores = arguments.since is not None and not arguments.list
    if arguments.json and not wants_scores:
        raise CelltideError("--json is for the scores, which --since gives.")
    search = Search(**flags.keywords(arguments, "since", "list", "json", "out"))
    if not wants_scores:
        write_columns(arguments.out, [search.columns(arguments.since)])
    elif flags.wants_json(arguments):
        write_json(arguments.out, search.scores(arguments.since))
    else:
        write_text(arguments.out, _as_text(search.scores(arguments.since), search.model.manifest.model))


def _as_text(scores: dict[str, Any], model_name: str) -> str:
    rows = []
    for method, method_scores in scores.items():
        if isinstance(method_scores, dict):
            label = method.replace("model", model_name).replace("_", ", ")  # "model_tuned" becomes "auto, tuned"
            rows.append([label, *(method_scores[score] for score in SCORES)])
    footer = f"{scores['imbalanced']:,} of {scores['cases']:,} steps were imbalanced"
    return f"{table(['', *SCORES.values()], rows)}\n{footer}"
