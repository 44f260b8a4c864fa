"""Traces a network into ONNX. The result, the core, takes standardised lags and gives standardised outputs."""

import inspect
import io
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx
import torch

from celltide.arrays import Array
from celltide.errors import CelltideError
from celltide_export.foreign.observation import first_line
from celltide_export.graphs import OPSET, assemble, constants, evaluate, tensor
from celltide_training.network import Batch, Network


def axes(name: str) -> list[str]:
    """The names of an input's leading axes, whose sizes are free."""
    return ["cells", "steps"] if name in ("slots", "lead") else ["cells"]


def inputs_of(network: Network, batch: Batch) -> dict[str, Array]:
    """The batch's inputs as arrays, in the order of the network's arguments."""
    tensors = {"series": batch.series, "clock": batch.clock, "zero": batch.zero, **batch.others}
    if "neighbours" in tensors:
        tensors["neighbours"] = tensors["neighbours"].int()
    arguments = inspect.signature(network.forward).parameters
    return {name: tensors[name].contiguous().numpy() for name in arguments if name in tensors}


def exported(
    module: torch.nn.Module, arguments: tuple[Any, ...], names: Sequence[str] = (), free_axes: bool = False
) -> onnx.ModelProto:
    """The graph as PyTorch writes it, with these names for its inputs. Without `free_axes`, all its sizes are fixed."""
    file = io.BytesIO()
    with warnings.catch_warnings(), torch.no_grad():
        # It warns that it is the older exporter, and of what a trace might freeze. The newer one freezes
        # a GRU's cell axis and raises the opset; and what matters is checked at several numbers of cells.
        warnings.simplefilter("ignore")
        torch.onnx.export(
            module.eval(),
            arguments,
            file,  # type: ignore[arg-type]
            dynamo=False,
            opset_version=OPSET,
            input_names=list(names),
            output_names=["outputs"],
            dynamic_axes={name: dict(enumerate(axes(name))) for name in names} if free_axes else None,
        )
    traced = onnx.load_from_string(file.getvalue())
    if [(opset.domain, opset.version) for opset in traced.opset_import] != [("", OPSET)]:
        raise CelltideError(f"this PyTorch did not write plain opset {OPSET}. Install the version in constraints.txt.")
    return traced


def _fold_constants(model: onnx.ModelProto, values: dict[str, Array]) -> list[onnx.NodeProto]:
    """Adds to `values` the outputs of the nodes that read only constants, and returns the other nodes."""
    remaining = []
    for node in model.graph.node:
        input_names = [name for name in node.input if name]
        if all(name in values for name in input_names):
            outputs = evaluate(node, {name: values[name] for name in input_names})
            values.update(zip(node.output, outputs, strict=True))
        else:
            remaining.append(node)
    return remaining


def _declared_input(name: str, example: Array) -> onnx.ValueInfoProto:
    free_axes = axes(name)
    dtype = np.int32 if name == "neighbours" else np.float32
    return tensor(name, *free_axes, *example.shape[len(free_axes) :], dtype=dtype)


def trace(network: Network, example: Batch) -> onnx.ModelProto:
    """The network as an ONNX graph for any number of cells, with one output that is named `outputs`."""
    inputs = inputs_of(network, example)
    try:
        traced = exported(network, tuple(map(torch.tensor, inputs.values())), list(inputs), free_axes=True)
    except CelltideError:
        raise
    except Exception as error:  # the exporter raises errors of many types
        problem = f"PyTorch cannot write this network as ONNX: {first_line(error)}"
        raise CelltideError(f"{problem}. Build that part from plainer operations. Nothing was written.") from error
    values = constants(traced)
    nodes = _fold_constants(traced, values)
    with warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore")
        output_width = network.run(example).shape[-1]
    output_axes = ["cells", "steps"] if network.any_horizon else ["cells"]
    declared_inputs = [_declared_input(name, array) for name, array in inputs.items()]
    return assemble(nodes, declared_inputs, [tensor("outputs", *output_axes, output_width)], values)
