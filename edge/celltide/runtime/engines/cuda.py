"""The few CUDA runtime calls that the TensorRT engine needs, each with its status checked."""

import contextlib
import ctypes
import importlib
import os
import weakref
from typing import Any, NamedTuple

import numpy as np

from celltide.arrays import Array
from celltide.errors import CelltideError


class Buffer(NamedTuple):
    """A page-locked array, and the address of as much memory on the GPU."""

    host: Array
    address: int


def _runtime() -> Any:
    for name in ("cuda.bindings.runtime", "cuda.cudart"):  # the second is its name before cuda-python 12.6
        with contextlib.suppress(ImportError):
            return importlib.import_module(name)
    raise CelltideError(
        "the tensorrt engine needs an NVIDIA GPU and CUDA's Python bindings, which are not installed. "
        "Install the 'tensorrt' extra, or on a Jetson cuda-python."
    )


def _release(runtime: Any, owned: list[tuple[str, Any]], process: int) -> None:
    if process != os.getpid():  # a forked child must leave its parent's handles alone
        return
    for function, handle in reversed(owned):
        getattr(runtime, function)(handle)  # at exit the driver may be gone, and nothing is left to do about it


class Device:
    """The first GPU, one stream, and the memory that was taken on it."""

    def __init__(self) -> None:
        self._runtime = _runtime()
        self._process = os.getpid()
        try:
            count = self._call("cudaGetDeviceCount")
        except (CelltideError, RuntimeError) as error:  # RuntimeError: there is no driver to load
            raise CelltideError(self._old_driver() or f"no NVIDIA GPU was found ({error}).") from None
        if not count:
            raise CelltideError("no NVIDIA GPU was found.")
        self.select()
        properties = self._call("cudaGetDeviceProperties", 0)
        product = bytes(properties.name).partition(b"\0")[0].decode()
        self.name = f"{product} sm{properties.major}{properties.minor}"
        self._stream = self._call("cudaStreamCreate")
        self._owned = [("cudaStreamDestroy", self._stream)]  # each handle, after the function that frees it
        weakref.finalize(self, _release, self._runtime, self._owned, self._process)

    def check_process(self) -> None:
        """CUDA cannot be used in a child that was forked after CUDA had started."""
        if self._process != os.getpid():
            raise CelltideError(
                "the tensorrt engine cannot run in a forked process. "
                'Start workers with multiprocessing.get_context("spawn"), or load the model after the fork.'
            )

    def _old_driver(self) -> str | None:
        """CUDA gives the same error for no driver and for one that is older than the bindings."""
        with contextlib.suppress(CelltideError, RuntimeError, AttributeError):
            driver = self._call("cudaDriverGetVersion") // 1000  # 12060 is 12.6
            bindings = self._call("cudaRuntimeGetVersion") // 1000
            if 0 < driver < bindings:
                problem = f"the GPU's driver is for CUDA {driver}, and cuda-python is for CUDA {bindings}"
                return f"{problem}. Run: pip install 'cuda-python<{driver + 1}'"
        return None

    def _call(self, function: str, *arguments: object) -> Any:
        status, *results = getattr(self._runtime, function)(*arguments)
        if status != self._runtime.cudaError_t.cudaSuccess:
            raise CelltideError(f"CUDA's {function} failed with {status.name}")
        return results[0] if results else None

    @property
    def stream(self) -> int:
        return int(self._stream)

    def select(self) -> None:
        """The current device belongs to the calling thread."""
        self._call("cudaSetDevice", 0)

    def allocate(self, shape: tuple[int, ...], dtype: Any) -> Buffer:
        """Takes memory on both sides, which is freed with this object."""
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        host_address = self._call("cudaMallocHost", size)
        self._owned.append(("cudaFreeHost", host_address))
        device_address = self._call("cudaMalloc", size)
        self._owned.append(("cudaFree", device_address))
        host_bytes = (ctypes.c_char * size).from_address(int(host_address))
        return Buffer(np.frombuffer(host_bytes, dtype).reshape(shape), int(device_address))

    def upload(self, host: Array, address: int) -> None:
        kind = self._runtime.cudaMemcpyKind.cudaMemcpyHostToDevice
        self._call("cudaMemcpyAsync", address, host.ctypes.data, host.nbytes, kind, self._stream)

    def download(self, host: Array, address: int) -> None:
        kind = self._runtime.cudaMemcpyKind.cudaMemcpyDeviceToHost
        self._call("cudaMemcpyAsync", host.ctypes.data, address, host.nbytes, kind, self._stream)

    def wait(self) -> None:
        self._call("cudaStreamSynchronize", self._stream)
