"""The graphs of a network that this project did not write, from its module or its ONNX file."""

import contextlib
from typing import Any, NamedTuple

import numpy as np
import onnx
import torch
from torch import nn

from celltide.errors import CelltideError
from celltide.runtime.engines import Feeds
from celltide_export.foreign.any_cells import cell_by_cell, for_any_cells
from celltide_export.foreign.framing import framed, real_inputs
from celltide_export.foreign.networks import BroughtGraph
from celltide_export.foreign.observation import Runner, first_line
from celltide_export.foreign.one_cell import for_one_cell
from celltide_export.foreign.torch_operators import traceable_operations
from celltide_export.operands import Unsupported
from celltide_export.trace import exported
from celltide_training.network import Network


class Graphs(NamedTuple):
    any_cells: onnx.ModelProto  # for the bundle's ONNX graphs
    one_cell: onnx.ModelProto | None  # for the native plan
    refusal: str | None = None  # why there is none for one cell


def _calls_within(network: nn.Module, arguments: tuple[Any, ...]) -> dict[nn.Module, tuple[Any, ...]]:
    """Runs the network, and returns the arguments with which each of its layers was first called."""
    calls: dict[nn.Module, tuple[Any, ...]] = {}

    def record(layer: nn.Module, layer_arguments: tuple[Any, ...]) -> None:
        calls.setdefault(layer, layer_arguments)

    with contextlib.ExitStack() as hooks, torch.no_grad(), contextlib.suppress(Exception):  # it is the user's code
        for layer in network.modules():
            hooks.enter_context(layer.register_forward_pre_hook(record))
        network(*arguments)
    return calls


def _failure(layer: nn.Module, arguments: tuple[Any, ...]) -> type[Exception] | None:
    """The kind of error that tracing this layer alone ends in."""
    try:
        with traceable_operations():
            exported(layer, arguments)
    except Exception as error:  # as in `_traced`
        return type(error)
    return None


def _failing_layer(network: nn.Module, arguments: tuple[Any, ...], error: Exception) -> str:
    """The innermost layer whose own trace fails alike, with its class. PyTorch's message names no layer."""
    calls = _calls_within(network, arguments)
    path: list[str] = []
    layer = network
    while True:
        inner = [(name, part) for name, part in layer.named_modules() if part is not layer and part in calls]
        failing = next((item for item in inner if _failure(item[1], calls[item[1]]) is type(error)), None)
        if failing is None:
            break
        path.append(failing[0])
        layer = failing[1]
    name = ".".join(path).removeprefix("module").lstrip(".")  # a user's module is the `module` of its network
    return f"the layer {name} ({type(layer).__name__})" if name else f"the code of {type(layer).__name__}.forward"


def _traced(network: Network, feeds: Feeds) -> onnx.ModelProto:
    arguments = tuple(torch.tensor(array) for array in feeds.values())
    try:
        with traceable_operations():
            traced = exported(network, arguments, list(feeds))
    except CelltideError:
        raise
    except Exception as error:  # the exporter raises errors of many types, and so does a user's code
        problem = f"PyTorch cannot write {_failing_layer(network, arguments, error)} as ONNX: {first_line(error)}"
        raise CelltideError(f"{problem}. Build that part from plainer operations. Nothing was written.") from error
    shapes = {declared.name: feeds[declared.name].shape for declared in real_inputs(traced.graph)}
    return framed(traced, feeds, shapes)


def graphs_of(network: Network, feeds: Feeds) -> Graphs:
    """`feeds` are the inputs for one cell. A graph that cannot be made plain is run cell by cell, and has no plan."""
    model = network.framed(feeds) if isinstance(network, BroughtGraph) else _traced(network, feeds)
    try:
        one_cell = for_one_cell(model, feeds)
        any_cells = for_any_cells(one_cell, feeds)
        Runner(any_cells).run_each([{name: np.repeat(feed, 2, axis=0) for name, feed in feeds.items()}])
    except (Unsupported, CelltideError) as reason:
        refusal = str(reason).rstrip(".")
        return Graphs(cell_by_cell(model, feeds, refusal), None, refusal)
    return Graphs(any_cells, one_cell)
