"""The TensorRT engine. It builds on first use, and caches by model, TensorRT version and GPU."""

import contextlib
import hashlib
import math
import os
import threading
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from celltide.arrays import Array, Floats
from celltide.data.writing import whole_file
from celltide.errors import CelltideError, log
from celltide.runtime.bundle import Bundle
from celltide.runtime.engines import Feeds, tensorrt_build
from celltide.runtime.engines.cuda import Device
from celltide.runtime.engines.onnx_engine import STEPS_AT_ONCE, OnnxEngine

if TYPE_CHECKING:
    import tensorrt as trt
else:
    trt = tensorrt_build.trt

_DIGEST = 32


def gpu_at_hand() -> bool:
    with contextlib.suppress(CelltideError):
        return bool(Device().name and tensorrt_build.version())
    return False


def cache_folder() -> Path:
    if own := os.environ.get("CELLTIDE_CACHE"):
        return Path(own)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "celltide")


class TensorRT(OnnxEngine):
    def __init__(self, bundle: Bundle, precision: str, max_cells: int | None, built: bytes | None = None) -> None:
        """With `built`, it runs that engine, which gives the bundle's own horizon."""
        self._device, self._lock = Device(), threading.Lock()  # a context serves one call at a time
        most, task = tensorrt_build.cell_range(bundle, max_cells)[1], bundle.manifest.task
        super().__init__(bundle.manifest, most)
        self._runtime = trt.Runtime(tensorrt_build.logger())  # it must outlive its engine
        self._engine = self._loaded(built) if built else self._cached_or_built(bundle, precision, most)
        self._context = self._engine.create_execution_context()
        if self._context is None:
            raise CelltideError("TensorRT could not make an execution context. Is the GPU out of memory?")
        self._inputs: dict[str, tuple[Array, int]] = {}
        self._outputs: dict[str, tuple[Array, int]] = {}
        for name in map(self._engine.get_tensor_name, range(self._engine.num_io_tensors)):
            dtype = np.int32 if self._engine.get_tensor_dtype(name) == trt.DataType.INT32 else np.float32
            steps = task.horizon if built else STEPS_AT_ONCE
            shape = tensorrt_build.sized(name, self._engine.get_tensor_shape(name), most, steps, task.window)
            host, address = self._device.allocate((math.prod(shape),), dtype)
            if not self._context.set_tensor_address(name, address):
                raise CelltideError(f"TensorRT refused the buffer for '{name}'.")
            is_input = self._engine.get_tensor_mode(name) == trt.TensorIOMode.INPUT
            (self._inputs if is_input else self._outputs)[name] = host, address

    def _loaded(self, built: bytes) -> "trt.ICudaEngine":
        if (engine := self._runtime.deserialize_cuda_engine(built)) is None:
            raise CelltideError(f"TensorRT built an engine that it cannot load on {self._device.name}.")
        return engine

    def _cached_or_built(self, bundle: Bundle, precision: str, most: int) -> "trt.ICudaEngine":
        model = f"{bundle.fingerprint} {bundle.manifest.task.window} {precision} {most}"
        key = f"{model} {tensorrt_build.version()} {self._device.name}".encode()
        path = cache_folder() / f"{hashlib.sha256(key).hexdigest()[:32]}.engine"
        with contextlib.suppress(OSError):
            stored = path.read_bytes()  # a digest of the key and the engine, then the engine
            whole = stored[:_DIGEST] == hashlib.sha256(key + stored[_DIGEST:]).digest()
            if whole and (engine := self._runtime.deserialize_cuda_engine(stored[_DIGEST:])) is not None:
                return engine
        log.info("building a TensorRT engine for %s.", self._device.name)
        engine = self._loaded(built := tensorrt_build.build_engine(bundle, precision, most, any_horizon=True))
        try:
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with whole_file(path) as file:
                file.write(hashlib.sha256(key + built).digest() + built)
        except (OSError, CelltideError) as error:
            log.warning("the engine was not cached (%s). Set CELLTIDE_CACHE to a writable folder.", error)
        return engine

    def execute(self, feeds: Feeds) -> Floats:
        self._device.check_process()  # before the lock, which a thread of the parent may have held
        with self._lock:
            self._device.select()
            for name, (host, address) in self._inputs.items():
                host[: feeds[name].size] = feeds[name].ravel()
                if not self._context.set_input_shape(name, trt.Dims(list(feeds[name].shape))):
                    raise CelltideError(f"TensorRT refused the shape {feeds[name].shape} for '{name}'.")
                self._device.upload(host[: feeds[name].size], address)
            if not self._context.execute_async_v3(self._device.stream):
                raise CelltideError("TensorRT failed to run the engine; its messages are above.")
            parts = []
            if not self._outputs.keys() >= set(self.wanted or ()):
                raise LookupError("the engine lacks an output")
            for name in self.wanted or [name for name in ("forecast", "details") if name in self._outputs]:
                shape = tensorrt_build.sized(name, self._context.get_tensor_shape(name), 0, 0, 0)
                host, address = self._outputs[name]
                self._device.download(host[: math.prod(shape)], address)
                parts.append(host[: math.prod(shape)].reshape(shape))
            self._device.wait()
            return np.concatenate(parts, 1)
