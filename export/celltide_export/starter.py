"""Makes the built-in starter from simulated traffic alone: `make starter`."""

import argparse
import dataclasses
from dataclasses import replace

import numpy as np
import safetensors.torch
import torch

from celltide import _native
from celltide.data.times import HOUR
from celltide.data.writing import whole_file
from celltide.runtime.manifest import Task
from celltide.runtime.starter import STARTER
from celltide_export.export import export
from celltide_training.checkpoint import Checkpoint, weights_of
from celltide_training.models.per_cell.slotcast import MARGIN, STARTER_WEIGHTS, SlotCast
from celltide_training.pretraining import HORIZON, Source, pretrained
from celltide_training.windows import Cutter

STEPS = 72_000
_SAMPLE_GROUPS, _GROUP = 24, 64


def bundle_of(network: SlotCast) -> bytes:
    source, rng = Source(network, 60, seed=0), np.random.default_rng(0)
    cutter = Cutter(source.corpus, source.manifest.with_task(horizon=24), None)
    firsts = rng.integers(source.manifest.task.window, source.corpus.grid.steps - 24, _SAMPLE_GROUPS)
    sample, manifest = cutter.at_origins(firsts, _GROUP, rng), replace(source.manifest, model="auto")
    return export(Checkpoint(manifest, dataclasses.asdict(network.settings), weights_of(network), sample, None, {}, {}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=STEPS, help="of pre-training; 0 exports the stored weights again")
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    if steps := parser.parse_args().steps:
        safetensors.torch.save_file(pretrained(steps).state_dict(), STARTER_WEIGHTS)
    network = SlotCast(Task((), HOUR, _native.extent(HOUR)[1], HORIZON), SlotCast.Settings())
    network.prepare()
    network.widening.fill_(MARGIN**2)  # for new days, and for real counters
    with whole_file(STARTER) as file:
        file.write(bundle_of(network))


if __name__ == "__main__":
    main()
