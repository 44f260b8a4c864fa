"""`make demo`: the whole path in a few minutes. Arguments are a data file and its reading flags, or none."""

import csv
import io
import json
import shlex
import statistics
import subprocess
import sys
from pathlib import Path

import numpy as np

from celltide.data.times import format_time, parse_duration, parse_time
from celltide_bench.report.coming import RISK

FOLDER = Path("demo")
MODELS = {"auto": [], "tdanet": [], "ven": [], "fmlp": ["--scaling", "1"]}
BRIEFLY = ["--steps", "600", "--minutes", "0.8"]
_TRAINING_SHARE = 0.85  # of the steps; the rest are the test period
_IDLE_SHARE = 0.5  # of the typical forecast; the demo has to guess a threshold, in whatever unit the data has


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


def _idle_threshold(forecast_table: str) -> str:
    """A threshold in the data's own unit, from the table that `forecast` printed."""
    forecasts = [float(row["forecast"] or 0) for row in csv.DictReader(io.StringIO(forecast_table))]
    typical = statistics.median([forecast for forecast in forecasts if forecast > 0] or [1])
    return np.format_float_positional(_IDLE_SHARE * typical, precision=2, fractional=False, trim="-")


def _decide(data: list[str], bundle: Path, split: str) -> None:
    """Shows the forecast, the decisions that follow from it, and the report."""
    given = [*data, "--bundle", bundle]
    forecast_table = celltide("forecast", *given, "--horizon", "1d", lines=7)
    sleep_flags = ["--idle-below", _idle_threshold(forecast_table), "--risk", RISK]
    celltide("congestion", *given, "--horizon", "7d", lines=5)
    celltide("idle", *given, "--horizon", "1d", *sleep_flags, lines=5)
    celltide("unusual", *given, "--since", split, lines=5)
    celltide("report", *given, *sleep_flags, "--since", split, "--out", FOLDER / "report.html")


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
    _decide(data, bundles[0], split)
    celltide("tdc", *data, lines=4)
    for bundle in bundles:
        celltide("evaluate", *data, "--bundle", bundle, "--since", split)
    celltide("bench", *bundles, "--seconds", 0.1)


if __name__ == "__main__":
    main(sys.argv[1:])
