"""Other runtimes on a bundle's ONNX graph. Each is given fixed shapes where that is its fastest way."""

import ctypes
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from celltide import _native
from celltide.errors import CelltideError, require
from celltide.runtime.engines import Feeds
from celltide.runtime.engines.native import instruction_set

Call = Callable[[], object]
Peer = Callable[[bytes, Feeds, int], Call]  # from a graph, its inputs and a number of threads, the call to time

_STEP_TABLES = ("span_edges", "slot_edges", "step_leads", "step_pace")  # inputs that a fixed horizon makes constant
_GRU_DEFAULTS = ("direction", "layout", "activations")
_UNWANTED: Any = None  # in sys.modules, it makes an import fail
_TOLERANCE = 0.02  # of the outputs' mean size: the mean difference from ONNX Runtime's that a peer may have


def is_held_to_avx2() -> bool:
    """Whether CELLTIDE_ISA holds the core to AVX2 on a CPU that has AVX-512."""
    return instruction_set() == "avx2" and "avx512" in _native.isas()


def onnxruntime(graph: bytes, feeds: Feeds, threads: int) -> Call:
    from celltide.runtime.engines.onnxruntime import session

    bare_session = session(graph, threads, exact_int8=False)
    inputs = {declared.name: feeds[declared.name] for declared in bare_session.get_inputs()}
    return lambda: bare_session.run(None, inputs)


def _reference_outputs(graph: bytes, feeds: Feeds) -> Any:
    return onnxruntime(graph, feeds, 1)()


def _fix_inputs(model: Any, feeds: Feeds) -> None:
    """Gives an ONNX model's inputs the shapes of the feeds, and makes the tables of steps constants."""
    for declared in list(model.graph.input):
        feed = feeds[declared.name]
        if declared.name in _STEP_TABLES:
            model.graph.initializer.append(require("onnx").numpy_helper.from_array(feed, declared.name))
            model.graph.input.remove(declared)
        for axis, size in zip(declared.type.tensor_type.shape.dim, feed.shape, strict=True):
            axis.dim_value = size


def _drop_onnxruntime_additions(model: Any) -> None:
    """Its optimiser adds operator sets and shapes, and spells out a GRU's defaults. Not every peer parses those."""
    del model.opset_import[1:]
    del model.graph.value_info[:]
    for node in model.graph.node:
        if node.op_type != "GRU":
            continue
        for attribute in list(node.attribute):
            if attribute.name in _GRU_DEFAULTS:
                node.attribute.remove(attribute)


def _with_fixed_shapes(graph: bytes, feeds: Feeds, folder: str) -> tuple[Path, Feeds]:
    """Writes the graph with its constants folded for these shapes. Gives the file, and its inputs in order."""
    onnx = require("onnx")
    runtime = require("onnxruntime")
    model = onnx.load_from_string(graph)
    _fix_inputs(model, feeds)
    path = Path(folder, "model.onnx")
    options = runtime.SessionOptions()
    options.graph_optimization_level = runtime.GraphOptimizationLevel.ORT_ENABLE_BASIC
    options.optimized_model_filepath = str(path)
    folding_session = runtime.InferenceSession(model.SerializeToString(), options)  # opening it writes the file
    folded = onnx.load(path)
    _drop_onnxruntime_additions(folded)
    onnx.save(onnx.shape_inference.infer_shapes(folded), path)
    return path, {declared.name: feeds[declared.name] for declared in folding_session.get_inputs()}


def _checked(call: Call, first_output: Callable[[], Any], graph: bytes, feeds: Feeds) -> Call:
    """A peer that gives other numbers does not run our model, however fast it is."""
    expected = _reference_outputs(graph, feeds)[0].ravel()
    call()
    output = np.asarray(first_output(), np.float32).ravel()
    if output.size == expected.size and np.abs(output - expected).mean() <= _TOLERANCE * np.abs(expected).mean():
        return call
    raise CelltideError("its outputs differ from ONNX Runtime's.")


def openvino(graph: bytes, feeds: Feeds, threads: int) -> Call:
    sys.modules.setdefault("openvino.tools.ovc", _UNWANTED)  # its model converter reports every import to a server
    if is_held_to_avx2():
        os.environ["ONEDNN_MAX_CPU_ISA"] = "AVX2"  # oneDNN, which makes its kernels, reads this once
    core = require("openvino").Core()
    model = core.read_model(graph)
    inputs = {port.any_name: feeds[port.any_name] for port in model.inputs}
    model.reshape({name: list(value.shape) for name, value in inputs.items()})
    settings = {"INFERENCE_NUM_THREADS": threads, "PERFORMANCE_HINT": "LATENCY", "INFERENCE_PRECISION_HINT": "f32"}
    request = core.compile_model(model, "CPU", settings).create_infer_request()
    return lambda: request.infer(inputs, share_inputs=True, share_outputs=True)


def _run_tool(folder: str, *words: object) -> None:
    command = list(map(str, words))
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace", check=False)
    if done.returncode:
        raise CelltideError(f"{words[0]} failed: {(done.stdout + done.stderr)[-300:]}")


def _compiled_loop(folder: str, model: Path, row_bytes: list[int], cells: int, cells_at_once: int) -> Any:
    """A C function that runs the model over all cells. It takes an array's address for each of `row_bytes`."""
    flags = ["--large-weight-threshold", 0, "--large-temp-threshold", 1 << 16, "--fp32-accumulation-strategy", "simple"]
    _run_tool(folder, sys.executable, "-m", "emx_onnx_cgen", "compile", model, "model.c", *flags)
    arguments = ", ".join(f"(void *)(at[{index}] + cell * {size})" for index, size in enumerate(row_bytes))
    loop = f"for (long cell = 0; cell < {cells}; cell += {cells_at_once}) model({arguments});"
    Path(folder, "loop.c").write_text(f'#include "model.c"\nvoid run(char **at) {{ {loop} }}\n')
    target = ["-march=native"]
    if instruction_set() == "avx2":
        target.append("-mno-avx512f")
    _run_tool(folder, "gcc", "-O3", *target, "-ffast-math", "-fPIC", "-fno-semantic-interposition", "-c", "loop.c")
    _run_tool(folder, "gcc", "-shared", "loop.o", "-o", "loop.so", "-lmvec", "-lm")
    return ctypes.CDLL(str(Path(folder, "loop.so"))).run


def generated_c(graph: bytes, feeds: Feeds, threads: int) -> Call:
    """emx-onnx-cgen's C, built for this very CPU with fast arithmetic, and held to AVX2 when the core is.

    Per-cell models are generated for one cell.
    """
    cells = len(feeds["history"])
    cells_at_once = cells if "neighbours" in feeds else 1
    first_feeds = feeds | {name: feeds[name][:cells_at_once] for name in ("history", "clock")}
    outputs = [np.empty_like(output) for output in _reference_outputs(graph, feeds)]
    with tempfile.TemporaryDirectory() as folder:
        path, inputs = _with_fixed_shapes(graph, first_feeds, folder)
        arrays = [*(feeds[name] for name in inputs), *outputs]
        run = _compiled_loop(folder, path, [array[0].nbytes for array in arrays], cells, cells_at_once)
    addresses = (ctypes.c_void_p * len(arrays))(*(array.ctypes.data for array in arrays))

    def call() -> object:
        run(addresses)
        return arrays  # naming them here keeps their memory alive

    return _checked(call, lambda: outputs[0], graph, feeds)


def mnn(graph: bytes, feeds: Feeds, threads: int) -> Call:
    library = require("MNN")
    with tempfile.TemporaryDirectory() as folder:
        path, inputs = _with_fixed_shapes(graph, feeds, folder)
        # Its `mnnconvert` command reports to a server, so the converter behind it is called.
        convert = "import sys, _tools; _tools.mnnconvert(sys.argv)"
        _run_tool(folder, sys.executable, "-c", convert, "-f", "ONNX", "--modelFile", path, "--MNNModel", "model.mnn")
        interpreter = library.Interpreter(str(Path(folder, "model.mnn")))
        session = interpreter.createSession({"numThread": threads, "precision": "high"})
        output = interpreter.getSessionOutput(session, require("onnx").load(path).graph.output[0].name)
    types = {"f": library.Halide_Type_Float, "i": library.Halide_Type_Int}
    copies = []
    for name, value in inputs.items():
        source = library.Tensor(value.shape, types[value.dtype.kind], value, library.Tensor_DimensionType_Caffe)
        copies.append((source, interpreter.getSessionInput(session, name)))

    def call() -> object:
        for source, destination in copies:
            destination.copyFrom(source)
        return interpreter.runSession(session)

    return _checked(call, output.getNumpyData, graph, feeds)


def ncnn(graph: bytes, feeds: Feeds, threads: int) -> Call:
    library = require("ncnn")
    net = library.Net()
    net.opt.num_threads = threads
    net.opt.use_vulkan_compute = False
    with tempfile.TemporaryDirectory() as folder:
        path, inputs = _with_fixed_shapes(graph, feeds, folder)
        _run_tool(folder, Path(sys.executable).with_name("pnnx"), path, "fp16=0")
        if net.load_param(f"{folder}/model.ncnn.param") or net.load_model(f"{folder}/model.ncnn.bin"):
            raise CelltideError("it lacks a layer.")
    matrices = [library.Mat(value) for value in inputs.values()]
    kept: dict[str, Any] = {"inputs": inputs}  # the matrices borrow their memory

    def call() -> None:
        with net.create_extractor() as extractor:
            for index, matrix in enumerate(matrices):
                extractor.input(f"in{index}", matrix)
            _status, kept["output"] = extractor.extract("out0")

    return _checked(call, lambda: kept["output"], graph, feeds)


class PeerEntry(NamedTuple):
    prepare: Peer
    module: str  # that must be installed
    precisions: tuple[str, ...]
    can_hold_to_avx2: bool = False  # on a CPU with AVX-512


PEERS = {
    "onnxruntime": PeerEntry(onnxruntime, "onnxruntime", ("int8", "fp32")),
    "openvino": PeerEntry(openvino, "openvino", ("int8", "fp32"), can_hold_to_avx2=True),
    "emx-onnx-cgen": PeerEntry(generated_c, "emx_onnx_cgen", ("fp32",), can_hold_to_avx2=True),
    "mnn": PeerEntry(mnn, "MNN", ("fp32",)),
    "ncnn": PeerEntry(ncnn, "ncnn", ("fp32",)),
}
