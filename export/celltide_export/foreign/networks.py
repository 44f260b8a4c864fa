"""A module or an ONNX file that was trained elsewhere, as a `Network` that export can prove against."""

import copy
import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import onnx
import torch
from onnx import TensorProto
from torch import Tensor, nn

from celltide.errors import CelltideError, FileError, listed
from celltide.runtime.engines import Feeds
from celltide.runtime.manifest import Task
from celltide_export.foreign.framing import framed, real_inputs
from celltide_export.foreign.observation import Runner, first_line, refuse_large_tensors
from celltide_export.graphs import constants
from celltide_training.network import Network, NoSettings

PREFIX = "brought:"  # a bundle names such a model by this and the name of its class or file
_FLOATS = (TensorProto.FLOAT, TensorProto.DOUBLE, TensorProto.FLOAT16)
_WANTED = "A network must take (cells, window) and give (cells, horizon)"


class Brought(Network):
    """A network from (cells, window) to (cells, horizon). Its horizon is found by running it."""

    def __init__(self, task: Task, window: int, takes_raw: bool) -> None:
        super().__init__(task, NoSettings())
        self.lags = self.recent(window)
        self.takes_raw = takes_raw

    def set_horizon(self, horizon: int) -> None:
        self.task = replace(self.task, horizon=horizon)


def _is_one_row(shape: tuple[int, ...]) -> bool:
    """Whether at most one axis is longer than 1, as in (1, steps), (1, steps, 1) and (1, 1, steps)."""
    return sum(size != 1 for size in shape) <= 1


class BroughtModule(Brought):
    """Runs a user's module, and says what is wrong if that does not give a forecast for each cell."""

    def __init__(self, task: Task, window: int, takes_raw: bool, module: nn.Module) -> None:
        super().__init__(task, window, takes_raw)
        self.module = module

    def forward(self, series: Tensor, clock: Tensor, zero: Tensor) -> Tensor:
        if torch.onnx.is_in_onnx_export():
            return self.module(series)
        name = type(self.module).__name__
        try:
            forecast = self.module(series.clone())  # it may work in place
        except Exception as error:  # it is the user's code
            problem = f"{name} fails on a tensor of {tuple(series.shape)}: {first_line(error)}"
            raise CelltideError(f"{problem}. {_WANTED}. Check --window, or wrap it in a module that does.") from error
        if not isinstance(forecast, Tensor):
            raise CelltideError(f"{name} gives a {type(forecast).__name__}. {_WANTED}. Wrap it in a module that does.")
        if len(series) == 1 and forecast.ndim < 2:  # it has squeezed the cells away
            forecast = forecast.reshape(1, -1)
        if forecast.shape[:1] != series.shape[:1] or not _is_one_row(forecast.shape[1:]):
            problem = f"{name} gives {tuple(forecast.shape)} for {tuple(series.shape)}"
            raise CelltideError(f"{problem}. {_WANTED}. Wrap it in a module that picks the forecast.")
        return forecast.reshape(len(series), -1).float()


@contextmanager
def ready_to_run(module: nn.Module) -> Iterator[nn.Module]:
    """The module in evaluation mode, in float32 on the CPU. The user's own is left as it was."""
    tensors = itertools.chain(module.parameters(), module.buffers())
    if any(not value.is_cpu or (value.is_floating_point() and value.dtype != torch.float32) for value in tensors):
        module = copy.deepcopy(module).to("cpu", torch.float32)
    modes = {layer: layer.training for layer in module.modules()}
    try:
        yield module.eval()
    finally:
        for layer, is_training in modes.items():
            layer.training = is_training


@dataclass(frozen=True)
class OnnxInput:
    """The one input of an ONNX file."""

    shape: tuple[int, ...]  # for one cell, with -1 along the window
    window: int | None  # None if the file takes any

    @classmethod
    def of(cls, path: Path, graph: onnx.GraphProto) -> "OnnxInput":
        inputs = real_inputs(graph)
        for ends, kind in ((inputs, "inputs"), (list(graph.output), "outputs")):
            if len(ends) != 1:
                names = listed(declared.name for declared in ends) or "none"
                raise FileError(path, f"its {kind} are {names}. {_WANTED}, and nothing else.")
        declared = inputs[0].type.tensor_type
        if declared.elem_type not in _FLOATS:
            raise FileError(path, f"its input is not of floats. {_WANTED}.")
        sizes = [max(axis.dim_value, 0) for axis in declared.shape.dim] or [0, 0]  # a free axis has 0
        if len(sizes) == 1:
            return cls((-1,), sizes[0] or None)
        if sizes[0] > 1:
            raise FileError(path, f"its batch is fixed at {sizes[0]}. Write it with a free batch, or a batch of 1.")
        long_axes = [axis for axis in range(1, len(sizes)) if sizes[axis] != 1] or [1]
        if len(long_axes) > 1:
            shape = " × ".join(str(size or "any") for size in sizes)
            raise FileError(path, f"its input is {shape}, so it reads several series for a cell. {_WANTED}.")
        return cls(tuple(-1 if axis in long_axes else 1 for axis in range(len(sizes))), sizes[long_axes[0]] or None)


class BroughtGraph(Brought):
    """Runs an ONNX file on ONNX Runtime, a cell at a time."""

    def __init__(self, task: Task, window: int, takes_raw: bool, model: onnx.ModelProto, given: OnnxInput) -> None:
        super().__init__(task, window, takes_raw)
        self._runner = Runner(model)  # first, as it refuses a malformed graph
        self._weights = sum(value.size for value in constants(model).values() if value.dtype.kind == "f")
        self._model = model
        self._shape = given.shape
        declared = real_inputs(model.graph)[0]
        self._input_name = declared.name
        self._dtype = onnx.helper.tensor_dtype_to_np_dtype(declared.type.tensor_type.elem_type)
        refuse_large_tensors(self.framed({"series": np.zeros((1, window), np.float32)}))

    def framed(self, feeds: Feeds) -> onnx.ModelProto:
        """The graph with this project's inputs and output, for one cell."""
        return framed(self._model, feeds, {"series": self._shape})

    def size(self) -> int:
        return self._weights

    def forward(self, series: Tensor, clock: Tensor, zero: Tensor) -> Tensor:
        feeds = [{self._input_name: row.reshape(self._shape).astype(self._dtype)} for row in series.numpy()]
        forecasts = [outputs[0] for outputs in self._runner.run_each(feeds)]
        shapes = {getattr(forecast, "shape", None) for forecast in forecasts}
        shape = shapes.pop()
        if shapes or shape is None or not _is_one_row(shape) or forecasts[0].dtype.kind != "f":
            raise CelltideError(
                f"for one cell the network gives {shape or 'no tensor'}, and no row of floats. {_WANTED}."
            )
        return torch.from_numpy(np.stack(forecasts).reshape(len(feeds), -1).astype(np.float32))
