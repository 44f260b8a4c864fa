"""The registry. A new model is one file here and one line below."""

import importlib
from collections.abc import Mapping
from typing import TYPE_CHECKING

from celltide.errors import CelltideError, nearest, quoted
from celltide.runtime.manifest import Task
from celltide_training.settings import parse_settings

if TYPE_CHECKING:
    from celltide_training.network import Network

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
    """`own` is the class of a network that is not built in."""
    prefix, _, given = name.partition(":")
    if prefix == "own":
        if own is None or own.__name__ != given:
            raise CelltideError(f"this is your own network, whose code is not stored. Pass --model FILE.py:{given}.")
        return own
    if own is not None:
        raise CelltideError(f"the checkpoint's model is the built-in {name}. Leave --model out.")
    if name not in MODELS:
        raise CelltideError(f"there is no model {quoted(name)}. {nearest(name, MODELS)}")
    place = "legacy.ensemble.Ensemble" if name == "auto" and "members" in (settings or ()) else MODELS[name]
    module, _, kind = place.rpartition(".")
    return getattr(importlib.import_module(f"{__name__}.{module}"), kind)


def build(
    name: str, task: Task, settings: Mapping[str, object], cells: int = 0, own: "type[Network] | None" = None
) -> "Network":
    """`cells` matters only to a model with weights for each cell."""
    kind = model_class(name, settings, own)
    return kind(task, parse_settings(kind.Settings, name, settings), cells)
