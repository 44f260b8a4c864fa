"""Makes the built-in starter from simulated traffic alone: `make starter`."""

import argparse
import dataclasses

import numpy as np
import safetensors.torch
import torch

from celltide.data.writing import whole_file
from celltide.runtime.starter import STARTER
from celltide_export.export import export
from celltide_training.checkpoint import Checkpoint, weights_of
from celltide_training.models.layers.quantiles import MARGIN
from celltide_training.models.per_cell.slotcast import STARTER_WEIGHTS, SlotCast
from celltide_training.pretraining import HOURLY_TASK, Source, pretrained
from celltide_training.windows import Cutter

STEPS = 58_000

# The simulated windows on which export judges int8 and fp16: hourly, a day ahead.
_SAMPLE_STEP_MINUTES = 60
_SAMPLE_HORIZON = 24
_SAMPLE_ORIGINS = 24
_SAMPLE_CELLS = 64


def bundle_of(network: SlotCast) -> bytes:
    """The starter's bundle, which takes any step."""
    source = Source(network, _SAMPLE_STEP_MINUTES, seed=0)
    rng = np.random.default_rng(0)
    cutter = Cutter(source.corpus, source.manifest.with_task(horizon=_SAMPLE_HORIZON), None)
    start_steps = rng.integers(source.manifest.task.window, source.corpus.grid.steps - _SAMPLE_HORIZON, _SAMPLE_ORIGINS)
    checkpoint = Checkpoint(
        manifest=dataclasses.replace(source.manifest, model="auto"),
        settings=dataclasses.asdict(network.settings),
        weights=weights_of(network),
        sample=cutter.at_origins(start_steps, _SAMPLE_CELLS, rng),
        graph=None,
        run={},
        state={},
    )
    return export(checkpoint)


def _store(network: SlotCast) -> None:
    """In half precision, which costs no accuracy, and lets the bundle's graphs pack into less room."""
    weights = {name: parameter.detach().half() for name, parameter in network.named_parameters()}
    safetensors.torch.save_file(weights, STARTER_WEIGHTS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=STEPS, help="of pre-training; 0 exports the stored weights again")
    steps = parser.parse_args().steps
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    if steps:
        _store(pretrained(steps))
    network = SlotCast(HOURLY_TASK, SlotCast.Settings())
    network.prepare()
    network.widening.fill_(MARGIN**2)  # once for new days, and once for real counters
    with whole_file(STARTER) as file:
        file.write(bundle_of(network))


if __name__ == "__main__":
    main()
