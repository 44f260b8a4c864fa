"""Real builds, and the run path against a stand-in device that checks sizes and the order of calls."""

import ctypes
import enum
import os
from types import SimpleNamespace

import numpy as np
import onnx
import pytest

import celltide
from celltide.runtime.bundle import ONNX, Bundle
from celltide.runtime.engines import cuda, tensorrt, tensorrt_build
from celltide.runtime.engines.onnxruntime import session
from celltide.runtime.starter import starter_bundle
from making import COMPACT, ORIGIN, waves
from marks import needs_tensorrt

Status = enum.Enum("Status", "cudaSuccess cudaErrorMemoryAllocation")
UP, DOWN = "up", "down"


class Gpu:
    """CUDA's runtime on host memory. Queued work runs only when the stream is synchronised."""

    cudaError_t = Status
    cudaMemcpyKind = SimpleNamespace(cudaMemcpyHostToDevice=UP, cudaMemcpyDeviceToHost=DOWN)

    def __init__(self):
        self.memory, self.queue, self.calls, self.name, self.failing, self.builds = {}, [], [], b"Orin", None, 0

    def __getattr__(self, name):
        def call(*arguments):
            self.calls.append(name)
            result = getattr(Gpu, name.removeprefix("cuda"), lambda *_: 1)(self, *arguments)
            return Status.cudaErrorMemoryAllocation if name == self.failing else Status.cudaSuccess, result

        return call

    def GetDeviceProperties(self, device):
        return SimpleNamespace(name=self.name, major=8, minor=7)

    def Malloc(self, size, place="device"):
        block = np.full(size, 255, np.uint8)
        self.memory[place, block.ctypes.data] = block
        return block.ctypes.data

    def MallocHost(self, size):
        return self.Malloc(size, "host")

    def MemcpyAsync(self, to, source, size, kind, stream):
        ends = zip(("device", "host") if kind == UP else ("host", "device"), (to, source), strict=True)
        assert all(size <= len(self.memory[end]) for end in ends)
        self.queue.append(lambda: ctypes.memmove(to, source, size))

    def StreamSynchronize(self, stream):
        while self.queue:
            self.queue.pop(0)()


class Engine:
    """An engine and its context in one. It computes with ONNX Runtime, from and to the device's memory."""

    def __init__(self, gpu, data):
        self.gpu, self.most, self.session = gpu, int(data[:8]), session(data[8:])
        self.tensors = {own.name: own for own in (*self.session.get_inputs(), *self.session.get_outputs())}
        self.inputs = [own.name for own in self.session.get_inputs()]
        self.num_io_tensors, self.addresses, self.shapes = len(self.tensors), {}, {}

    def steps(self):
        if "step_leads" in self.shapes:
            return self.shapes["step_leads"][0]
        if "quantiles" not in self.tensors:
            return None
        feeds = {name: np.ones(shape, np.float32) for name, shape in self.shapes.items()}
        return self.session.run(["forecast"], feeds)[0].shape[1]

    def create_execution_context(self):
        return self

    def get_tensor_name(self, index):
        return list(self.tensors)[index]

    def get_tensor_dtype(self, name):
        return np.int32 if "int32" in self.tensors[name].type else np.float32

    def get_tensor_shape(self, name):
        """Once the inputs' shapes are set, the outputs' are known."""
        known = [self.shapes["history"][0], self.steps()] if self.shapes else [-1, -1]
        return [size if isinstance(size, int) else known[axis] for axis, size in enumerate(self.tensors[name].shape)]

    def get_tensor_mode(self, name):
        return name in self.inputs

    def set_tensor_address(self, name, address):
        self.addresses[name] = self.gpu.memory["device", address].view(self.get_tensor_dtype(name))
        return True

    def set_input_shape(self, name, shape):
        self.shapes[name] = shape
        return name != "history" or 1 <= shape[0] <= self.most

    def execute_async_v3(self, stream):
        assert self.addresses.keys() == self.tensors.keys()
        shapes = dict(self.shapes)

        def work():
            feeds = {name: self.addresses[name][: np.prod(shapes[name])].reshape(shapes[name]) for name in self.inputs}
            for own, values in zip(self.session.get_outputs(), self.session.run(None, feeds), strict=True):
                self.addresses[own.name][: values.size] = values.ravel()

        self.gpu.queue.append(work)
        return True


@pytest.fixture
def gpu(monkeypatch, tmp_path):
    def build(graph, fewest, most, window):
        device.builds += 1
        return b"%08d" % most + graph

    device = Gpu()
    library = SimpleNamespace(
        Runtime=lambda logger: SimpleNamespace(deserialize_cuda_engine=lambda data: Engine(device, data)),
        DataType=SimpleNamespace(INT32=np.int32),
        TensorIOMode=SimpleNamespace(INPUT=True),
        Dims=tuple,
    )
    monkeypatch.setenv("CELLTIDE_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(cuda, "_runtime", lambda: device)
    monkeypatch.setattr(tensorrt, "trt", library)
    for name, value in {"build_from_onnx": build, "logger": lambda: None, "version": lambda: "10.3"}.items():
        monkeypatch.setattr(tensorrt_build, name, value)
    return device


@pytest.mark.parametrize(("name", "most"), [("auto", 5), ("tdanet", 5), ("moq", 5), ("gtcn", None)])
def test_the_run_path_allocates_once_and_runs_in_chunks(gpu, bundle, name, most):
    model, history = celltide.load(bundle(name), "tensorrt", "fp32", max_cells=most), waves(12, 336)
    gpu.calls.clear()
    expected = celltide.load(bundle(name), "onnxruntime", "fp32").predict(history, ORIGIN)
    np.testing.assert_allclose(model.predict(history, ORIGIN), expected, rtol=1e-5)
    assert gpu.calls.count("cudaStreamSynchronize") == (3 if most else 1)
    assert not any("Malloc" in call for call in gpu.calls)


def test_the_starter_runs_at_any_step_and_horizon(gpu):
    history = waves(3, 1344)
    found, expected = (
        celltide.load(None, engine, "fp32", step="15min").predict(history, ORIGIN, horizon=60)
        for engine in ("tensorrt", "native")
    )
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize("name", ["auto", "fmlp"])
def test_build_engine_proves_what_it_writes(gpu, cli, bundle, tmp_path, monkeypatch, name):
    assert "unproven" not in cli("build-engine", bundle(name), "--precision", "fp32", "--out", tmp_path / "good").err
    wrong = Bundle(bundle("mlp")).read(ONNX["fp32"])
    monkeypatch.setattr(tensorrt_build, "build_from_onnx", lambda *_: b"00001024" + wrong)
    assert "expected outputs" in cli("build-engine", bundle(name), "--out", tmp_path / "bad", code=2).err
    assert not (tmp_path / "bad").exists()


@pytest.mark.parametrize(("horizon", "steps"), [("1", 1), ("12h", 48)])
def test_build_engine_takes_a_step_and_a_horizon(gpu, cli, tmp_path, horizon, steps):
    words = "--step", "15min", "--horizon", horizon, "--precision", "fp32"
    assert "unproven" not in cli("build-engine", "starter", *words, "--out", tmp_path / "m.engine").err
    history = waves(3, 1344)
    history[0, -9:-2] = np.nan
    celltide.export("starter", tmp_path / "m.onnx", step="15min")
    feed = celltide.onnx_inputs(tmp_path / "m.onnx", history, ORIGIN)
    (forecast,) = Engine(gpu, (tmp_path / "m.engine").read_bytes()).session.run(["forecast"], feed)
    expected = celltide.load(step="15min", precision="fp32").predict(history, ORIGIN, horizon=steps)
    np.testing.assert_allclose(forecast, expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("flag", "value", "message"),
    [("--step", "15min", "step is 1h"), ("--horizon", 1, "read the first 1"), ("--horizon", 3, "reaches 2")],
)
def test_build_engine_refuses_what_a_model_cannot_give(cli, bundle, tmp_path, flag, value, message):
    assert message in cli("build-engine", bundle("mlp"), flag, value, "--out", tmp_path / "m.engine", code=2).err


def test_bindings_that_are_newer_than_the_driver_are_named(gpu, bundle, monkeypatch):
    monkeypatch.setattr(Gpu, "DriverGetVersion", lambda _: 12060, raising=False)
    monkeypatch.setattr(Gpu, "RuntimeGetVersion", lambda _: 13000, raising=False)
    gpu.failing = "cudaGetDeviceCount"
    with pytest.raises(celltide.CelltideError, match="pip install 'cuda-python<13'"):
        celltide.load(bundle("fmlp"), "tensorrt")


def test_a_gru_in_fp16_is_refused_where_tensorrt_gets_it_wrong(gpu, bundle, monkeypatch):
    monkeypatch.setattr(tensorrt_build, "version", lambda: "tensorrt-10.3.0")
    opened = Bundle(bundle("tdanet"))
    assert tensorrt_build.build_engine(opened, "fp16")
    opened.fields["format_version"] = 1
    with pytest.raises(celltide.CelltideError, match="--precision fp32"):
        tensorrt_build.build_engine(opened, "fp16")


def test_a_graph_model_is_never_run_in_chunks(gpu, bundle):
    with pytest.raises(celltide.CelltideError, match="takes 5, not 12"):
        celltide.load(bundle("gtcn"), "tensorrt", max_cells=5).predict(waves(12, 336), ORIGIN)


def test_the_cache_is_rebuilt_when_cut_or_stale(gpu, bundle, tmp_path, monkeypatch):
    def builds():
        celltide.load(bundle("fmlp"), "tensorrt")
        return gpu.builds

    assert (builds(), builds()) == (1, 1)
    (cached,) = (tmp_path / "cache").iterdir()
    cached.write_bytes(cached.read_bytes()[:-9])
    assert builds() == 2
    gpu.name = b"Thor"
    assert builds() == 3
    monkeypatch.setattr(tensorrt_build, "version", lambda: "11.0")
    assert (builds(), builds()) == (4, 4)


@pytest.mark.parametrize("call", ["cudaMalloc", "cudaStreamCreate", "cudaMemcpyAsync", "cudaStreamSynchronize"])
def test_every_status_is_checked(gpu, bundle, call):
    gpu.failing = call
    with pytest.raises(celltide.CelltideError, match=f"{call} failed with cudaErrorMemoryAllocation"):
        celltide.load(bundle("fmlp"), "tensorrt")


def test_a_wrong_engine_never_serves(gpu, bundle, monkeypatch):
    wrong = Bundle(bundle("mlp")).read(ONNX["fp32"])
    monkeypatch.setattr(tensorrt_build, "build_from_onnx", lambda *_: b"00001024" + wrong)
    with pytest.raises(celltide.CelltideError, match="expected outputs"):
        celltide.load(bundle("fmlp"), "tensorrt", "fp32")


@pytest.mark.skipif(tensorrt.gpu_at_hand(), reason="there is a GPU")
def test_with_no_gpu_it_says_so(cli, data, bundle):
    assert "NVIDIA GPU" in cli("forecast", data, "--bundle", bundle("fmlp"), "--engine", "tensorrt", code=2).err


@needs_tensorrt
@pytest.mark.parametrize("precision", ONNX)
@pytest.mark.parametrize("name", COMPACT)
def test_real_engines_build(cli, bundle, tmp_path, name, precision):
    said = cli(
        "build-engine", bundle(name), "--precision", precision, "--max-cells", 64, "--out", tmp_path / "m.engine"
    )
    assert ("unproven" in said.err) != tensorrt.gpu_at_hand()
    assert (tmp_path / "m.engine").stat().st_size > 10_000


@needs_tensorrt
@pytest.mark.parametrize("precision", ONNX)
def test_the_starter_builds_for_any_horizon(precision):
    assert len(tensorrt_build.build_engine(starter_bundle(900), precision, 64, any_horizon=True)) > 10_000


@needs_tensorrt
def test_the_starter_builds_for_one_step_and_horizon(cli, tmp_path):
    words = "--step", "15min", "--horizon", "1d", "--max-cells", 64
    assert "1,344 steps of 15min in, and 96 out" in cli("build-engine", "starter", *words, "--out", tmp_path / "m").err


@needs_tensorrt
def test_a_parser_error_names_its_node(bundle):
    graph = onnx.load_from_string(Bundle(bundle("mlp")).read(ONNX["fp32"]))
    graph.graph.node[0].op_type, graph.graph.node[0].name = "NoSuchThing", "the_culprit"
    with pytest.raises(celltide.CelltideError, match="the_culprit"):
        tensorrt_build.build_from_onnx(graph.SerializeToString(), 1, 4)


@pytest.mark.gpu
@pytest.mark.skipif(not tensorrt.gpu_at_hand(), reason="there is no NVIDIA GPU")
@pytest.mark.parametrize("precision", ONNX)
def test_on_a_real_gpu(bundle, precision):
    history = waves(37, 336)
    found = celltide.load(bundle("tdanet"), "tensorrt", precision, max_cells=16).predict(history, ORIGIN)
    np.testing.assert_allclose(
        found, celltide.load(bundle("tdanet")).predict(history, ORIGIN), atol=0.1 * history.std()
    )


def test_a_forked_child_is_told_to_spawn(gpu, monkeypatch):
    model = celltide.load(step="1h", engine="tensorrt", precision="fp32")
    child = os.getpid() + 1
    gpu.calls.clear()
    with monkeypatch.context() as patch:
        patch.setattr(os, "getpid", lambda: child)
        with pytest.raises(celltide.CelltideError, match=r"forked.*spawn"):
            model.predict(waves(2, model.window), ORIGIN)
    assert not gpu.calls
