"""Checkpoints: a safetensors file whose header describes the model (docs/formats.md)."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
import torch

from celltide.arrays import Array
from celltide.data.graph import Graph
from celltide.data.writing import whole_file
from celltide.errors import CelltideError, FileError
from celltide.runtime.inspection import CHECKPOINT_VERSION, checkpoint_header
from celltide.runtime.manifest import Manifest
from celltide.runtime.window import clock_table
from celltide_training.models import build, model_class
from celltide_training.network import Network
from celltide_training.windows import Windows

Arrays = dict[str, Array]


def weights_of(module: torch.nn.Module) -> Arrays:
    """A copy of the module's weights, by name."""
    return {name: tensor.detach().cpu().numpy().copy() for name, tensor in module.state_dict().items()}


def set_weights(module: torch.nn.Module, weights: Arrays) -> None:
    module.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})


def under(prefix: str, arrays: Arrays) -> Arrays:
    """The arrays that are named `prefix/name`, by `name`."""
    return {name.removeprefix(f"{prefix}/"): array for name, array in arrays.items() if name.startswith(f"{prefix}/")}


def nested(**groups: Arrays) -> Arrays:
    """All the groups' arrays, each named `group/name`. `under` takes a group out again."""
    joined = {}
    for prefix, arrays in groups.items():
        for name, array in arrays.items():
            joined[f"{prefix}/{name}"] = array
    return joined


def _digest(fields: dict[str, Any], arrays: Arrays) -> str:
    digest = hashlib.sha256(json.dumps(fields, sort_keys=True).encode())
    for name in sorted(arrays):
        digest.update(name.encode() + arrays[name].tobytes())
    return digest.hexdigest()


def _origins_of_clocks(clocks: Array, step: int) -> Array:
    """For each row of clock features, the time in a week whose features are nearest, in seconds."""
    distinct, index_of_row = np.unique(clocks, axis=0, return_inverse=True)
    week = clock_table(step)
    origins = np.array([np.abs(week - clock).sum(axis=1).argmin() * step for clock in distinct])
    return origins[index_of_row.ravel()]


def _sample_from_version_1(sample: Arrays, manifest: Manifest) -> Arrays:
    """The windows of format version 1 have a clock in place of an origin, and only the first KPI."""
    task = manifest.task
    rows, horizon = sample["truth"].shape
    history = sample["history"]
    if len(task.kpis) > 1:
        further_kpis = [np.full_like(history, np.nan)] * (len(task.kpis) - 1)
        history = np.stack([history, *further_kpis], axis=2)
    kept = {name: array for name, array in sample.items() if name != "other.context"}
    return kept | {
        "history": history,
        "origin": _origins_of_clocks(sample["clock"], task.step),
        "leads": np.tile(1 + np.arange(horizon), (rows, 1)),
    }


def _settings_of(fields: dict[str, Any], manifest: Manifest) -> dict[str, Any]:
    """The model's settings. The `auto` of format version 2 is another network, which a setting then names."""
    if manifest.model == "auto" and manifest.stepwise and not manifest.stepwise.gap_spans:
        return fields["settings"] | {"blind_to_gaps": True}
    return fields["settings"]


@dataclass(frozen=True)
class Checkpoint:
    """A trained model, with all that is needed to export it or to go on training it."""

    manifest: Manifest
    settings: dict[str, Any]  # the model's
    weights: Arrays  # the best so far
    sample: Windows  # of validation data, for export's checks
    graph: Graph | None
    run: dict[str, Any]  # the training settings, and how far the run got
    state: Arrays  # the optimizer's, and the weights that it is moving

    def network(self, own: type[Network] | None = None) -> Network:
        """The network with its weights, ready to forecast. `own` is its class, if that is not built in."""
        name = self.manifest.model
        cells = len(self.graph.cells) if self.graph else 0
        settings = model_class(name, self.settings, own).first_version | self.settings
        network = build(name, self.manifest.task, settings, cells, own)
        try:
            set_weights(network, network.with_current_keys(self.weights))
        except RuntimeError as error:
            raise CelltideError(
                f"the checkpoint's weights do not fit the network. Has its code changed? {error}"
            ) from None
        return network.eval()

    def save(self, path: Path) -> None:
        """Writes the file whole, or leaves what was there."""
        graph = self.graph.to_arrays() if self.graph else {}
        arrays = nested(weights=self.weights, sample=self.sample.to_arrays(), graph=graph, state=self.state)
        arrays = {name: np.array(array, order="C") for name, array in arrays.items()}
        fields = {
            "format_version": CHECKPOINT_VERSION,
            **self.manifest.to_json(),
            "settings": self.settings,
            "run": self.run,
        }
        header = json.dumps(fields | {"sha256": _digest(fields, arrays)})
        with whole_file(path) as file:
            file.write(safetensors.numpy.save(arrays, {"celltide": header}))

    @classmethod
    def load(cls, path: Path) -> "Checkpoint":
        """Reads a checkpoint of any format version, and refuses one that was damaged."""
        if not path.is_file():
            raise FileError(path, "no such checkpoint.")
        fields = checkpoint_header(path)
        if fields is None:
            raise FileError(path, "this is not a checkpoint. `celltide train` writes one.")
        try:
            arrays = safetensors.numpy.load_file(path)
        except safetensors.SafetensorError as error:
            raise FileError(path, f"the checkpoint is cut or damaged ({error}).") from None
        if fields.pop("sha256", None) != _digest(fields, arrays):
            raise FileError(path, "the checkpoint was altered or damaged: its SHA-256 hash does not match.")
        manifest = Manifest.from_json(fields)
        graph = under("graph", arrays)
        sample = under("sample", arrays)
        if "origin" not in sample:
            sample = _sample_from_version_1(sample, manifest)
        return cls(
            manifest=manifest,
            settings=_settings_of(fields, manifest),
            weights=under("weights", arrays),
            sample=Windows.from_arrays(sample),
            graph=Graph.from_arrays(graph) if graph else None,
            run=fields["run"],
            state=under("state", arrays),
        )
