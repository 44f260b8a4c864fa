"""Chronos-2, run in a process of its own so that its memory can be measured. It needs the `chronos` extra.

`python -m celltide_bench.accuracy.chronos_peer IN.npz OUT.npy` reads the arrays `values`, `starts` and `horizon` of
a sample, writes the quantiles, and prints the median seconds for one origin. The weights come from Hugging Face.
"""

import importlib
import os
import sys
import time

import numpy as np

from celltide_bench.accuracy.samples import LEVELS

MODEL = "amazon/chronos-2"
_CONTEXT = 2048  # steps of each cell that it reads


def main(sample_file: str, out: str) -> None:
    os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
    importlib.import_module("torch").set_num_threads(1)
    pipeline = importlib.import_module("chronos").BaseChronosPipeline.from_pretrained(MODEL, device_map="cpu")
    sample = np.load(sample_file)
    values = sample["values"]
    by_origin = []
    seconds = []
    for start in sample["starts"]:
        histories = list(values[:, max(start - _CONTEXT, 0) : start].copy())
        began = time.perf_counter()
        # It is at its best when the cells attend to each other.
        by_cell, _ = pipeline.predict_quantiles(histories, int(sample["horizon"]), list(LEVELS), cross_learning=True)
        seconds.append(time.perf_counter() - began)
        by_origin.append([quantiles[0].numpy() for quantiles in by_cell])
    floor = min(np.nanmin(values), 0)  # ours never goes below zero for such a KPI, so neither does it
    np.save(out, np.maximum(by_origin, floor))
    print(np.median(seconds))


if __name__ == "__main__":
    main(*sys.argv[1:])
