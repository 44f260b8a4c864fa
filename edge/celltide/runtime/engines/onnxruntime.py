"""The ONNX Runtime engine."""

import ctypes
import os
import weakref
from typing import Any

import numpy as np

from celltide.arrays import Floats
from celltide.errors import CelltideError, require
from celltide.runtime.engines import Feeds
from celltide.runtime.engines.onnx_engine import OnnxEngine
from celltide.runtime.manifest import Manifest

_CHUNK_CELLS = 1024
_ALL_CELLS = 1 << 30  # a graph model cannot be run in chunks
_LOG_ERRORS_ONLY = 3


def session(graph: bytes, threads: int = 1, exact_int8: bool = True) -> Any:
    """An ONNX Runtime session on the CPU."""
    runtime = require("onnxruntime")
    options = runtime.SessionOptions()
    options.intra_op_num_threads = threads
    options.inter_op_num_threads = 1
    options.log_severity_level = _LOG_ERRORS_ONLY
    if exact_int8:  # without VNNI, the fast product of bytes saturates on full-range weights
        options.add_session_config_entry("session.x64quantprecision", "1")
    if runtime.__version__.startswith("1.18."):
        options.enable_mem_pattern = False  # with it, a second call of the default model gives wrong numbers
    try:
        return runtime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])
    except Exception as error:  # its errors share no base class
        raise CelltideError(f"ONNX Runtime refused the model: {error}") from None


class OnnxRuntime(OnnxEngine):
    """Runs a bundle's ONNX graph on the CPU."""

    def __init__(self, graph: bytes, manifest: Manifest, threads: int = 1) -> None:
        super().__init__(manifest, _ALL_CELLS if manifest.graph else _CHUNK_CELLS)
        self._graph = graph
        self._threads = threads
        self._session = session(graph, threads)
        self._input_names = [declared.name for declared in self._session.get_inputs()]
        if threads > 1:
            _threaded_engines.add(self)

    def execute(self, feeds: Feeds) -> Floats:
        if self._session is None:
            self._session = session(self._graph, self._threads)
        inputs = {name: feeds[name] for name in self._input_names}
        return np.concatenate(self._session.run(self.wanted, inputs), axis=1)

    def abandon_session(self) -> None:
        """For a forked child, which inherits the session without its threads. The next call makes a new one.

        Freeing the old session would wait for those threads, so it gets a reference that is never given back.
        """
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self._session))
        self._session = None


_threaded_engines: weakref.WeakSet[OnnxRuntime] = weakref.WeakSet()


def _abandon_threaded_sessions() -> None:
    for engine in _threaded_engines:
        engine.abandon_session()


if hasattr(os, "register_at_fork"):  # Windows has no fork
    os.register_at_fork(after_in_child=_abandon_threaded_sessions)
