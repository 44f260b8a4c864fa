"""`make demo`: the whole path in a few minutes. Arguments are a data file and its reading flags, or none."""

import json
import shlex
import subprocess
import sys
from pathlib import Path

from celltide.data.times import format_time, parse_duration, parse_time

FOLDER = Path("demo")
MODELS = {"auto": [], "tdanet": [], "ven": [], "fmlp": ["--scaling", "1"]}
BRIEFLY = ["--steps", "600", "--minutes", "0.8"]
_TRAINING_SHARE = 0.85  # of the steps; the rest are the test period


def celltide(*arguments: object, lines: int = 100) -> str:
    """Shows a command and the first lines of what it prints."""
    words = list(map(str, arguments))
    print(f"\n$ celltide {shlex.join(words)}", flush=True)
    done = subprocess.run([sys.executable, "-m", "celltide", *words], stdout=subprocess.PIPE, text=True, check=False)
    if done.returncode:
        sys.exit(done.returncode)
    print("".join(done.stdout.splitlines(keepends=True)[:lines]), end="", flush=True)
    return done.stdout


def _split_time(data: list[str]) -> str:
    """Where training ends and the test period begins."""
    facts = json.loads(celltide("inspect", *data, "--json", lines=0))
    if "step" not in facts:
        sys.exit("These are counter files. Pick a counter, as in: make demo DATA=folder FLAGS='--kpi pmPdcpVolDlDrb'")
    training_steps = int(_TRAINING_SHARE * facts["steps"])
    return format_time(parse_time(facts["start"]) + training_steps * parse_duration(facts["step"]))


def main(given: list[str]) -> None:
    FOLDER.mkdir(exist_ok=True)
    data = given or [str(FOLDER / "traffic.csv")]
    if not given:
        celltide("simulate", "--out", data[0])
    split = _split_time(data)
    bundles = [FOLDER / f"{model}.ctide" for model in MODELS]
    for (model, flags), bundle in zip(MODELS.items(), bundles, strict=True):
        checkpoint = bundle.with_suffix(".ckpt")
        celltide("train", *data, "--model", model, *flags, "--until", split, *BRIEFLY, "--out", checkpoint, lines=0)
        celltide("export", checkpoint, "--out", bundle)
    celltide("forecast", *data, "--bundle", bundles[0], lines=7)
    celltide("unusual", *data, "--bundle", bundles[0], "--since", split, lines=5)
    celltide("report", *data, "--bundle", bundles[0], "--since", split, "--out", FOLDER / "report.html")
    celltide("tdc", *data, lines=4)
    for bundle in bundles:
        celltide("evaluate", *data, "--bundle", bundle, "--since", split)
    celltide("bench", *bundles, "--seconds", 0.1)


if __name__ == "__main__":
    main(sys.argv[1:])
