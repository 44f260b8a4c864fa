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

PREFIX = "own:"  # a checkpoint names such a model by this and the name of its class


def _imported(path: Path, name: str) -> Any:
    """Runs a Python file, and returns what it defines under that name."""
    spec = importlib.util.spec_from_file_location(f"celltide_own_{path.stem}", path)
    if not path.is_file() or not spec or not spec.loader:
        raise FileError(path, "no such Python file.")
    module = importlib.util.module_from_spec(spec)
    sys.modules[spec.name] = module  # a dataclass looks its module up there
    try:
        spec.loader.exec_module(module)
    except Exception as error:  # it is the user's code
        raise FileError(path, f"importing it failed: {error!r}.") from error
    if not hasattr(module, name):
        raise FileError(path, f"it defines no {quoted(name)}.")
    return getattr(module, name)


def _as_network(module: type[nn.Module]) -> type[Network]:
    """Wraps a plain module from (cells, window) to (cells, horizon) in a `Network` of the same name."""
    try:
        inspect.signature(module).bind(1, 1)
    except TypeError:
        raise CelltideError(f"{module.__name__} must be built as {module.__name__}(window, horizon).") from None

    class Plain(Network):
        def __init__(self, task: Task, settings: Any, cells: int = 0) -> None:
            super().__init__(task, settings)
            self.module = module(task.window, task.horizon)

        def forward(self, series: Tensor, clock: Tensor, zero: Tensor) -> Tensor:
            forecast = self.module(series)
            if torch.onnx.is_in_onnx_export():  # reading the shape would freeze the number of cells
                return forecast
            shape = tuple(getattr(forecast, "shape", ()))
            if shape != (len(series), self.task.horizon):
                wanted = f"(cells, {self.task.horizon})"
                raise CelltideError(f"{module.__name__} must give a tensor of the shape {wanted}, not {shape}.")
            return forecast

    Plain.__name__ = module.__name__
    return Plain


def own_class(model: object) -> type[Network] | None:
    """The network that a class or `file.py:Class` stands for. None for the name of a built-in model."""
    if model is None or (isinstance(model, str) and ".py" not in model):
        return None
    if isinstance(model, str):
        file, colon, name = model.rpartition(":")
        if not colon:
            raise CelltideError(f"name the class too, as in {model}:MyNetwork.")
        model = _imported(Path(file), name)
    if not isinstance(model, type) or not issubclass(model, nn.Module):
        raise CelltideError(f"a model is a name, or a subclass of torch.nn.Module or of Network; not {model!r}.")
    return model if issubclass(model, Network) else _as_network(model)
