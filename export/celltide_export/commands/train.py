"""Train a model and write a checkpoint."""

import argparse
from pathlib import Path

from celltide.api.results import Trained
from celltide.commands import flags
from celltide.data.writing import table
from celltide.errors import log
from celltide_training.models import MODELS
from celltide_training.settings import RANGES

MAY_REPLACE = ("resume", "start_from")  # a run may go on in its own checkpoint

_STOPPED_EARLY = 130  # the exit code, as a shell reports Ctrl-C
_HEADINGS = {"nmae": "validation nMAE", "f1": "validation F1", "iou": "IoU"}
_NUMBERS_OF_THE_RUN = {
    "seed": "seeds the first weights and the order of the windows (default: 0)",
    "minutes": "the longest that the run may take",
    "steps": "how many steps the optimizer takes (default: by the model and the amount of data)",
    "batch": "how many windows one step sees (default: 256)",
    "learning_rate": "the optimizer's learning rate (default: the model's)",
    "validation": "the share of the days, from the end, that validates (default: 0.15)",
    "last_pass": "further steps over all days, as a share of --steps (default: 0.15)",
}


def setting(text: str) -> tuple[str, str]:
    """The type of --set: NAME=VALUE as its name and its value."""
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError("write it like hidden=32")
    return name.strip().replace("-", "_"), value.strip()


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    flags.add_data(parser)
    flags.add_out(parser, "the checkpoint")
    add("--model", metavar="NAME", help=f"one of {', '.join(MODELS)}; or FILE.py:CLASS for your own (default: auto)")
    flags.add_horizon(parser, "2 steps")
    add("--until", metavar="TIME", help="train only on the rows before this time")
    add("--config", type=Path, metavar="FILE", help="a TOML file whose keys are these flags")
    add = parser.add_mutually_exclusive_group().add_argument
    add(
        "--resume",
        nargs="?",
        const=True,
        type=Path,
        metavar="CKPT",
        help="go on with the stopped run in this checkpoint, or in that of --out",
    )
    add("--from", dest="start_from", type=Path, metavar="CKPT", help="fine-tune the model in this checkpoint")
    _add_model_flags(parser)
    _add_run_flags(parser)


def _add_model_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the model").add_argument
    add(
        "--window",
        type=flags.duration,
        metavar="SPAN",
        help="how much history the model sees (default: 14d; auto takes 28d at steps from 30min up)",
    )
    add(
        "--set",
        type=setting,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="one of the model's settings, which docs/models.md lists; may repeat",
    )
    add("--max-kb", metavar="KB", help="for auto: the largest bundle, in kB (default: 1000)")
    add("--max-us", metavar="US", help="for auto: the longest forecast of one cell on this machine, in microseconds")
    add("--scaling", help="for fmlp: below 1, peaks are forecast higher (default: 0.8)")
    add("--penalty", help="for moq: mask, noise or none (default: mask)")
    add("--graph", type=Path, metavar="FILE", help="for auto, amf-stgcn, gtcn and tgcn: a graph from `celltide graph`")
    add(
        "--idle-below", metavar="X", help="for tgcn: a step is idle below this load, a number or a table cell,threshold"
    )


def _add_run_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the run").add_argument
    for name, about in _NUMBERS_OF_THE_RUN.items():
        low, high = RANGES[name]
        add(flags.flag_of(name), type=flags.bounded(type(low), low, high), help=about)
    add("--device", help="where to train: auto, cpu, cuda, or one GPU such as cuda:1 (default: a GPU if there is one)")
    add("--no-augment", dest="augment", action="store_false", default=None, help="train on the windows as they are")
    add("--threads", type=flags.bounded(int, 1, 256), default=1, metavar="N", help="threads to use (default: 1)")


def run(arguments: argparse.Namespace) -> int:
    from celltide_export.functions import train  # imports PyTorch, which --help does without

    trained = train(**flags.keywords(arguments))
    if trained.get("validation"):
        print(_validation_table(trained))
        log.info("wrote %s: %s.", arguments.out, _description(trained))
    if not trained["finished"]:
        log.warning("stopped early. The checkpoint holds the best weights so far; add --resume to go on.")
        return _STOPPED_EARLY
    return 0


def _validation_table(trained: Trained) -> str:
    rows = []
    for method, scores in trained["validation"].items():
        label = trained["model"] if method == "model" else method.replace("_", " ")
        rows.append([label, *scores.values()])
    headings = [_HEADINGS[score] for score in trained["validation"]["model"]]
    return table(["", *headings], rows)


def _description(trained: Trained) -> str:
    name = trained["model"]
    if "members" in trained:
        name += f" ({' + '.join(trained['members'])})"
    return f"{name}, {trained['parameters']:,} parameters"
