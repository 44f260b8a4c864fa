"""A user's own network. A checkpoint holds its class's name, and never its code or its file."""

import importlib.util
import inspect
import sys
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from celltide.errors import CelltideError, FileError, quoted
from celltide.runtime.manifest import Task
from celltide_training.network import Network

PREFIX = "own:"


def _imported(path: Path, name: str) -> Any:
    spec = importlib.util.spec_from_file_location(f"celltide_own_{path.stem}", path)
    if not path.is_file() or not spec or not spec.loader:
        raise FileError(path, "no such Python file.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except Exception as error:  # it is the user's code
        raise FileError(path, f"importing it failed: {error!r}.") from error
    if not hasattr(module, name):
        raise FileError(path, f"it defines no {quoted(name)}.")
    return getattr(module, name)


def _around(module: type[nn.Module]) -> type[Network]:
    try:
        inspect.signature(module).bind(1, 1)
    except TypeError:
        raise CelltideError(f"{module.__name__} must be built as {module.__name__}(window, horizon).") from None

    class Plain(Network):
        def __init__(self, task: Task, settings: Any, cells: int = 0) -> None:
            super().__init__(task, settings)
            self.module = module(task.window, task.horizon)

        def forward(self, series: Tensor, clock: Tensor, zero: Tensor) -> Tensor:
            found = self.module(series)
            if not torch.onnx.is_in_onnx_export() and getattr(found, "shape", None) != (len(series), self.task.horizon):
                wanted = f"(cells, {self.task.horizon}), not {tuple(getattr(found, 'shape', ()))}"
                raise CelltideError(f"{module.__name__} must give a tensor of the shape {wanted}.")
            return found

    Plain.__name__ = module.__name__
    return Plain


def own_class(model: object) -> type[Network] | None:
    """From a class or from `file.py:Class`; None for the name of a built-in model."""
    if model is None or (isinstance(model, str) and ".py" not in model):
        return None
    if isinstance(model, str):
        file, colon, name = model.rpartition(":")
        if not colon:
            raise CelltideError(f"name the class too, as in {model}:MyNetwork.")
        model = _imported(Path(file), name)
    if not isinstance(model, type) or not issubclass(model, nn.Module):
        raise CelltideError(f"a model is a name, or a subclass of torch.nn.Module or of Network; not {model!r}.")
    return model if issubclass(model, Network) else _around(model)
