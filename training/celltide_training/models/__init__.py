"""The registry. A new model is one file here and one line below."""

import importlib
from collections.abc import Mapping
from typing import TYPE_CHECKING

from celltide.errors import CelltideError, nearest, quoted
from celltide.runtime.manifest import Task
from celltide_training.settings import parse_settings

if TYPE_CHECKING:
    from celltide_training.network import Network

# The name that --model takes, and the module and class. A module is imported only when its model is used.
MODELS = {
    "auto": "per_cell.slotcast.SlotCast",
    "slotmix": "per_cell.slotmix.SlotMix",
    "tdanet": "per_cell.tdanet.TDANet",
    "ven": "per_cell.ven.VEN",
    "fmlp": "per_cell.fmlp.FMLP",
    "mlp": "per_cell.mlp.MLP",
    "gru": "per_cell.gru.GRU",
    "dlinear": "per_cell.dlinear.DLinear",
    "lstnet": "per_cell.lstnet.LSTNet",
    "moq": "per_cell.moq.MoQ",
    "amf-stgcn": "graph.amf_stgcn.AMFSTGCN",
    "gtcn": "graph.gtcn.GTCN",
    "tgcn": "graph.tgcn.TGCN",
}


def model_class(
    name: str, settings: Mapping[str, object] | None = None, own: "type[Network] | None" = None
) -> "type[Network]":
    """The class of the model with this name. `own` is the class of a network that is not built in."""
    prefix, _, class_name = name.partition(":")
    if prefix == "own":
        if own is None or own.__name__ != class_name:
            raise CelltideError(
                f"this is your own network, whose code is not stored. Pass --model FILE.py:{class_name}."
            )
        return own
    if own is not None:
        raise CelltideError(f"the checkpoint's model is the built-in {name}. Leave --model out.")
    if name not in MODELS:
        raise CelltideError(f"there is no model {quoted(name)}. {nearest(name, MODELS)}")
    path = MODELS[name]
    if name == "auto" and "members" in (settings or ()):  # as the checkpoints of format version 1 have it
        path = "legacy.ensemble.Ensemble"
    elif name == "auto" and "blind_to_gaps" in (settings or ()):  # as loading marks those of version 2
        path = "legacy.slotcast.BlindSlotCast"
    module, _, class_name = path.rpartition(".")
    return getattr(importlib.import_module(f"{__name__}.{module}"), class_name)


def build(
    name: str, task: Task, settings: Mapping[str, object], cells: int = 0, own: "type[Network] | None" = None
) -> "Network":
    """An untrained network of the named model. `cells` matters only to a model with weights for each cell."""
    network_class = model_class(name, settings, own)
    return network_class(task, parse_settings(network_class.Settings, name, settings), cells)
