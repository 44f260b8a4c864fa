"""What export can be given: a checkpoint, a bundle, or a network that was trained elsewhere."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torch import nn

from celltide.api.outputs import source_of_model, tables_among
from celltide.data.readers.in_memory import as_sources, zone_of
from celltide.data.times import time_text
from celltide.errors import CelltideError, FileError
from celltide.runtime.bundle import Bundle
from celltide.runtime.inspection import checkpoint_header
from celltide.runtime.starter import bundle_or_starter
from celltide_export.export import export as export_checkpoint
from celltide_export.foreign.bringing import Bringing, bundle_of_module, bundle_of_onnx
from celltide_export.foreign.onnx_file import OnnxFile, read_onnx
from celltide_training.checkpoint import Checkpoint
from celltide_training.models.user_network import own_class

_ZIP_START = b"PK\x03\x04"
_TORCH_ENDINGS = (".pt", ".pth", ".pt2", ".pkl")
_NOT_OURS = (
    "this is no checkpoint of `celltide train`. A file of PyTorch's can run code, so export does not open it: "
    "load the network in Python and give that to celltide.export, or write it as FILE.onnx."
)


@dataclass(frozen=True)
class Stored:
    """A file that this project wrote. `model` is the class of a user's network, which a checkpoint does not hold."""

    path: Path
    model: str | type | None

    @property
    def inputs(self) -> list[object]:
        """All that it reads, which no output may replace."""
        return [self.path, source_of_model(self.model)]

    @property
    def is_bundle(self) -> bool:
        if not self.path.is_file():
            return False
        with self.path.open("rb") as file:
            return file.read(len(_ZIP_START)) == _ZIP_START

    def bundle(self, precision: str) -> Bundle:
        if self.is_bundle or (self.path.suffix == ".ctide" and not self.path.exists()):
            return Bundle(self.path)
        return Bundle(self.path, export_checkpoint(Checkpoint.load(self.path), precision, own_class(self.model)))


@dataclass(frozen=True)
class TrainedElsewhere:
    """A module or an ONNX file, with the data that its bundle is made from."""

    network: nn.Module | OnnxFile
    bringing: Bringing

    @property
    def path(self) -> Path:
        """The file, or a name that stands for a module."""
        return self.network.path if isinstance(self.network, OnnxFile) else Path(type(self.network).__name__)

    @property
    def inputs(self) -> list[object]:
        """All that it reads, which no output may replace."""
        network = self.network
        files = [network.path, *network.side_files] if isinstance(network, OnnxFile) else source_of_model(type(network))
        return [files, list(self.bringing.data), tables_among(self.bringing.reading)]

    def bundle(self, precision: str) -> Bundle:
        bringing = replace(self.bringing, precision=precision)
        if isinstance(self.network, OnnxFile):
            return Bundle(self.path, bundle_of_onnx(self.network, bringing))
        return Bundle(self.path, bundle_of_module(self.network, bringing))


def _path_of(given: object) -> Path:
    if isinstance(given, str | os.PathLike):
        return Path(given)
    if isinstance(given, type):
        raise CelltideError(f"{given.__name__} is a class. Give export a trained instance of it, or a checkpoint.")
    if type(given).__name__ == "NeuralForecast":
        raise CelltideError("a NeuralForecast object holds several models. Give export one of them, as nf.models[0].")
    raise CelltideError(f"export takes a path or a trained torch.nn.Module, not {type(given).__name__}.")


def _is_torch_file(path: Path) -> bool:
    """PyTorch's files are zips, and Lightning's end in .ckpt as this project's checkpoints do."""
    if not path.is_file() or checkpoint_header(path) is not None:
        return False
    return path.suffix in _TORCH_ENDINGS or (path.suffix == ".ckpt" and Stored(path, None).is_bundle)


def source_of(given: object, model: str | type | None, keywords: dict[str, Any]) -> Stored | TrainedElsewhere:
    """Tells what export was given. `keywords` are `data`, `window`, `until`, `standardised` and those for reading."""
    network = given if isinstance(given, nn.Module) else _path_of(given)
    if isinstance(network, Path) and network.suffix.lower() != ".onnx":
        if _is_torch_file(network):
            raise FileError(network, _NOT_OURS)
        return Stored(bundle_or_starter(network), model)
    if model is not None:
        raise CelltideError("--model names the class of a checkpoint's network. Leave it out here.")
    reading = dict(keywords)
    if "data" not in reading:
        raise CelltideError("a network that was trained elsewhere needs --data, which gives its step and its bands.")
    data = as_sources(reading.pop("data"))
    window = reading.pop("window", None)
    until = time_text(reading.pop("until")) if "until" in reading else None
    standardised = bool(reading.pop("standardised", False))
    zone = zone_of(data)
    if zone:
        reading.setdefault("timezone", zone)
    bringing = Bringing(data, reading, window, until, standardised)
    return TrainedElsewhere(read_onnx(network) if isinstance(network, Path) else network, bringing)
