"""The TensorRT engine. It builds on first use, and caches by model, TensorRT version and GPU."""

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
from celltide.runtime.engines.cuda import Buffer, Device
from celltide.runtime.engines.onnx_engine import STEPS_AT_ONCE, OnnxEngine

if TYPE_CHECKING:
    import tensorrt as trt
else:
    trt = tensorrt_build.trt

_DIGEST_BYTES = hashlib.sha256().digest_size


def gpu_at_hand() -> bool:
    """Whether both a GPU and TensorRT can be used."""
    try:
        Device()
        tensorrt_build.version()
    except CelltideError:
        return False
    return True


def cache_folder() -> Path:
    """Where built engines are kept."""
    chosen = os.environ.get("CELLTIDE_CACHE")
    if chosen:
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "celltide")


def _read_cached(path: Path, key: bytes) -> bytes | None:
    """A cache file is a digest of the key and the engine, then the engine. One that does not match gives None."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    built = stored[_DIGEST_BYTES:]
    return built if stored[:_DIGEST_BYTES] == hashlib.sha256(key + built).digest() else None


def _write_cached(path: Path, key: bytes, built: bytes) -> None:
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with whole_file(path) as file:
            file.write(hashlib.sha256(key + built).digest() + built)
    except (OSError, CelltideError) as error:
        log.warning("the engine was not cached (%s). Set CELLTIDE_CACHE to a writable folder.", error)


class TensorRT(OnnxEngine):
    """Runs a bundle's ONNX graph on the first GPU."""

    def __init__(
        self,
        bundle: Bundle,
        precision: str,
        max_cells: int | None,
        built: bytes | None = None,
        steps: int | None = None,
    ) -> None:
        """With `built`, it runs that engine, which gives `steps` ahead, or else the bundle's own horizon."""
        self._device = Device()
        self._lock = threading.Lock()  # a context serves one call at a time
        _, most_cells = tensorrt_build.cell_range(bundle, max_cells)
        super().__init__(bundle.manifest, most_cells)
        self._runtime = trt.Runtime(tensorrt_build.logger())  # it must outlive its engine
        self._engine = self._loaded(built) if built else self._cached_or_built(bundle, precision)
        self._context = self._engine.create_execution_context()
        if self._context is None:
            raise CelltideError("TensorRT could not make an execution context. Is the GPU out of memory?")
        self._inputs: dict[str, Buffer] = {}
        self._outputs: dict[str, Buffer] = {}
        most_steps = (steps or bundle.manifest.task.horizon) if built else STEPS_AT_ONCE
        for index in range(self._engine.num_io_tensors):
            self._bind(self._engine.get_tensor_name(index), most_steps)

    def _bind(self, name: str, most_steps: int) -> None:
        """Gives a tensor a flat buffer that holds its largest shape."""
        dtype = np.int32 if self._engine.get_tensor_dtype(name) == trt.DataType.INT32 else np.float32
        declared = self._engine.get_tensor_shape(name)
        shape = tensorrt_build.sized(name, declared, self._max_cells, most_steps, self._manifest.task.window)
        buffer = self._device.allocate((math.prod(shape),), dtype)
        if not self._context.set_tensor_address(name, buffer.address):
            raise CelltideError(f"TensorRT refused the buffer for '{name}'.")
        if self._engine.get_tensor_mode(name) == trt.TensorIOMode.INPUT:
            self._inputs[name] = buffer
        else:
            self._outputs[name] = buffer

    def _loaded(self, built: bytes) -> "trt.ICudaEngine":
        engine = self._runtime.deserialize_cuda_engine(built)
        if engine is None:
            raise CelltideError(f"TensorRT built an engine that it cannot load on {self._device.name}.")
        return engine

    def _cached_or_built(self, bundle: Bundle, precision: str) -> "trt.ICudaEngine":
        model = f"{bundle.fingerprint} {bundle.manifest.task.window} {precision} {self._max_cells}"
        key = f"{model} {tensorrt_build.version()} {self._device.name}".encode()
        path = cache_folder() / f"{hashlib.sha256(key).hexdigest()[:32]}.engine"
        cached = _read_cached(path, key)
        engine = None if cached is None else self._runtime.deserialize_cuda_engine(cached)
        if engine is not None:
            return engine
        log.info("building a TensorRT engine for %s.", self._device.name)
        built = tensorrt_build.build_engine(bundle, precision, self._max_cells, any_horizon=True)
        engine = self._loaded(built)
        _write_cached(path, key, built)
        return engine

    def execute(self, feeds: Feeds) -> Floats:
        self._device.check_process()  # before the lock, which a thread of the parent may have held
        with self._lock:
            self._device.select()
            for name in self._inputs:
                self._upload(name, feeds[name])
            if not self._context.execute_async_v3(self._device.stream):
                raise CelltideError("TensorRT failed to run the engine; its messages are above.")
            names = self.wanted or [name for name in ("forecast", "details") if name in self._outputs]
            if not self._outputs.keys() >= set(names):
                raise LookupError("the engine lacks an output")
            outputs = [self._start_download(name) for name in names]
            self._device.wait()
            return np.concatenate(outputs, axis=1)

    def _upload(self, name: str, feed: Array) -> None:
        buffer = self._inputs[name]
        used = buffer.host[: feed.size]
        used[:] = feed.ravel()
        if not self._context.set_input_shape(name, trt.Dims(list(feed.shape))):
            raise CelltideError(f"TensorRT refused the shape {feed.shape} for '{name}'.")
        self._device.upload(used, buffer.address)

    def _start_download(self, name: str) -> Array:
        """The array that holds an output once the device has been waited for."""
        shape = tensorrt_build.sized(name, self._context.get_tensor_shape(name), 0, 0, 0)  # every size is known by now
        buffer = self._outputs[name]
        used = buffer.host[: math.prod(shape)]
        self._device.download(used, buffer.address)
        return used.reshape(shape)
