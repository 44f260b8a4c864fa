"""Train a model and write a checkpoint."""

import argparse
from pathlib import Path

from celltide.commands import flags
from celltide.commands.flags import bounded
from celltide.data.writing import table
from celltide.errors import log
from celltide_training.models import MODELS
from celltide_training.settings import RANGES

MAY_REPLACE = ("resume", "start_from")  # a run may go on in its own checkpoint

_RUN_FLAGS = {
    "seed": "default: 0",
    "minutes": "a cap on the time",
    "steps": "default: by the model and the amount of data",
    "batch": "windows in a step (default: 256)",
    "learning_rate": "default: the model's",
    "validation": "the share of the days that validates (default: 0.15)",
    "last_pass": "further steps over all days, as a share (default: 0.15)",
}


def setting(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError("write it like hidden=32")
    return name.strip().replace("-", "_"), value.strip()


def configure(parser: argparse.ArgumentParser) -> None:
    flags.add_data(parser)
    flags.add_out(parser, "the checkpoint")
    add = parser.add_argument
    add("--model", metavar="NAME", help=f"{', '.join(MODELS)}, or FILE.py:CLASS for your own (default: auto)")
    flags.add_horizon(parser, "2 steps")
    add("--until", metavar="TIME", help="train on the rows before this")
    add("--config", type=Path, metavar="FILE", help="a TOML file whose keys are these flags")
    earlier = parser.add_mutually_exclusive_group()
    earlier.add_argument(
        "--resume", nargs="?", const=True, type=Path, metavar="CKPT", help="go on with a stopped run (default: --out)"
    )
    earlier.add_argument("--from", dest="start_from", type=Path, metavar="CKPT", help="fine-tune a trained model")

    add = parser.add_argument_group("the model").add_argument
    add("--window", type=flags.duration, help="of history (default: 14d; auto takes 28d at steps from 30min)")
    add("--set", type=setting, action="append", default=[], metavar="NAME=VALUE", help="a setting, from docs/models.md")
    add("--max-kb", help="auto: the largest bundle, in kB (default: 1000)")
    add("--max-us", help="auto: the longest forecast for one cell on this machine, in microseconds")
    add("--scaling", help="fmlp: below 1, peaks are forecast higher (default: 0.8)")
    add("--penalty", help="moq: mask, noise or none (default: mask)")
    add("--graph", type=Path, metavar="FILE", help="auto, amf-stgcn, gtcn, tgcn: from `celltide graph`")
    add("--idle-below", metavar="X", help="tgcn: a number in KPI units, or a CSV cell,threshold")

    add = parser.add_argument_group("the run").add_argument
    for name, about in _RUN_FLAGS.items():
        low, high = RANGES[name]
        add("--" + name.replace("_", "-"), type=bounded(type(low), low, high), help=about)
    add("--device", help="auto, cpu, cuda or one such as cuda:1 (default: a GPU if there is one)")
    add("--no-augment", dest="augment", action="store_false", default=None, help="train on the windows as they are")
    add("--threads", type=bounded(int, 1, 256), default=1, help="default: 1")


def run(arguments: argparse.Namespace) -> int:
    from celltide_export.functions import train

    trained = train(**flags.keywords(arguments))
    if scores := trained.get("validation"):
        names = {"nmae": "validation nMAE", "f1": "validation F1", "iou": "IoU"}
        rows = [
            [trained["model"] if key == "model" else key.replace("_", " "), *own.values()]
            for key, own in scores.items()
        ]
        print(table(["", *(names[key] for key in scores["model"])], rows))
        members = f" ({' + '.join(trained['members'])})" if "members" in trained else ""
        log.info(
            "wrote %s: %s%s, %s parameters.", arguments.out, trained["model"], members, f"{trained['parameters']:,}"
        )
    if not trained["finished"]:
        log.warning("stopped early. The checkpoint holds the best weights so far; add --resume to go on.")
    return 0 if trained["finished"] else 130
