"""Runs a graph once on ONNX Runtime, to learn the shape of each tensor and the value of each constant."""

import math
import threading
from typing import Any

import onnx
from onnx import helper

from celltide.arrays import Array
from celltide.errors import CelltideError, quoted, require
from celltide.runtime.engines import Feeds
from celltide_export.graphs import constants

MAX_SECONDS = 10  # for one cell; only a loop can take so long
MAX_VALUES = 1 << 27  # in all the tensors of one cell
_LOG_NOTHING = 4  # its errors are raised, and need not be printed too


def first_line(error: Exception) -> str:
    """The start of a library's message, to stand inside a sentence."""
    lines = str(error).strip().splitlines() or [type(error).__name__]
    return "".join(filter(str.isprintable, lines[0]))[:400].rstrip(". ")


class Runner:
    """A graph on ONNX Runtime, just as it is written. A run that does not end is stopped."""

    def __init__(self, model: onnx.ModelProto) -> None:
        self._runtime = require("onnxruntime")
        options = self._runtime.SessionOptions()
        options.graph_optimization_level = self._runtime.GraphOptimizationLevel.ORT_DISABLE_ALL
        options.intra_op_num_threads = 1
        options.log_severity_level = _LOG_NOTHING
        try:
            self._session = self._runtime.InferenceSession(model.SerializeToString(), options, ["CPUExecutionProvider"])
        except Exception as error:  # its errors share no base class
            raise CelltideError(f"ONNX Runtime refuses the network: {first_line(error)}.") from None
        self.output_names = [declared.name for declared in self._session.get_outputs()]

    def run_each(self, feeds: list[Feeds]) -> list[list[Any]]:
        """The outputs for each feed, which is one cell's."""
        options = self._runtime.RunOptions()
        options.log_severity_level = _LOG_NOTHING
        outputs: list[list[Any]] = []
        finished = threading.Event()

        def stop_if_stuck() -> None:
            runs_seen = 0
            while not finished.wait(MAX_SECONDS):
                options.terminate = len(outputs) == runs_seen
                runs_seen = len(outputs)

        threading.Thread(target=stop_if_stuck, daemon=True).start()
        try:
            for feed in feeds:
                outputs.append(self._session.run(None, feed, options))
        except Exception as error:
            if options.terminate:
                raise CelltideError(f"the network takes more than {MAX_SECONDS} s for one cell.") from None
            raise CelltideError(f"the network fails on one cell's window: {first_line(error)}.") from None
        finally:
            finished.set()
        return outputs


def refuse_large_tensors(model: onnx.ModelProto) -> None:
    """Refuses a graph whose tensors would fill the memory, as far as that shows without running it."""
    try:
        inferred = onnx.shape_inference.infer_shapes(model, data_prop=True).graph.value_info
    except (onnx.shape_inference.InferenceError, onnx.checker.ValidationError):
        return  # ONNX Runtime says what is wrong with it
    sizes = {info.name: math.prod(axis.dim_value for axis in info.type.tensor_type.shape.dim) for info in inferred}
    if sum(sizes.values()) > MAX_VALUES:
        largest = quoted(max(sizes, key=sizes.__getitem__))
        raise CelltideError(f"the network computes more than {MAX_VALUES:,} values for one cell, most in {largest}.")


def observe(model: onnx.ModelProto, feeds: Feeds) -> dict[str, Array]:
    """Every tensor of the graph for these inputs, by its name."""
    tapped = onnx.ModelProto()
    tapped.CopyFrom(model)
    del tapped.graph.output[:]
    for node in tapped.graph.node:
        tapped.graph.output.extend(helper.make_empty_tensor_value_info(name) for name in node.output if name)
    runner = Runner(tapped)
    (outputs,) = runner.run_each([feeds])
    return constants(model) | feeds | dict(zip(runner.output_names, outputs, strict=True))
