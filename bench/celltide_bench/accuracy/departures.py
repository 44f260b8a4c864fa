"""Each setting in which a model may follow its paper or depart from it, beside the model's default."""

from dataclasses import replace

from celltide_bench.accuracy.trials import MILAN, NANJING, Trial, results
from celltide_bench.suites import Settings, Tables

IDLE = NANJING._replace(horizon=6)  # the split on which idle windows are scored
IDLE_FLAGS = "--idle-below 0.2"
# The trial with the model's defaults, and the flags that change one thing each.
CHANGES = {
    Trial(NANJING, "gtcn", "", "correlation"): ("--set embeddings=one",),
    Trial(NANJING, "amf-stgcn", "", "correlation"): ("--set error=squared",),
    Trial(MILAN, "amf-stgcn", "", "correlation"): ("--set error=squared",),
    Trial(IDLE, "tgcn", IDLE_FLAGS, "correlation"): ("--set wide=on", "--set head=regression", "--set backbone=tcn"),
    Trial(MILAN, "fmlp", "--scaling 1"): ("--set shortcut=off",),
}


def _changed(usual: Trial, change: str) -> Trial:
    return replace(usual, flags=f"{usual.flags} {change}".strip())


def run(settings: Settings) -> Tables:
    pairs = [(usual, change) for usual, changes in CHANGES.items() for change in changes]
    outcomes = results([*CHANGES, *(_changed(usual, change) for usual, change in pairs)], settings)
    rows = []
    for usual, change in pairs:
        score = "iou" if usual.model == "tgcn" else "nmae"
        row = {
            "model": usual.model,
            "set": usual.split.label,
            "change": change,
            "score": score,
            "usual": outcomes[usual]["model"][score],
            "changed": outcomes[_changed(usual, change)]["model"][score],
        }
        rows.append(row)
    return {"departures": rows}
