"""What export tells Triton and trtexec."""

import importlib.util
import re
import shlex
from pathlib import Path

import pytest
import tritonclient
from google.protobuf import text_format

import celltide
from celltide.runtime.engines import tensorrt_build
from celltide.runtime.engines.onnxruntime import session
from marks import needs_tensorrt


@pytest.fixture(scope="module")
def schema():
    """Triton's own schema. It is loaded by its path, as its package imports gRPC."""
    path = Path(tritonclient.__path__[0], "grpc", "model_config_pb2.py")
    spec = importlib.util.spec_from_file_location("model_config_pb2", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.mark.parametrize(("name", "batch"), [("auto", 64), ("moq", 64), ("gtcn", 0), ("amf-stgcn", 0), ("tgcn", 0)])
def test_the_configuration_fits_tritons_schema_and_the_file(cli, bundle, tmp_path, schema, name, batch):
    cli("export", bundle(name), "--triton", tmp_path / "models", "--max-cells", 64, "--timezone", "Europe/Rome")
    folder = tmp_path / "models" / name
    config = text_format.Parse((folder / "config.pbtxt").read_text(), schema.ModelConfig())
    assert (config.name, config.backend, config.max_batch_size) == (name, "onnxruntime", batch)
    assert config.HasField("dynamic_batching") == bool(batch)

    # Triton compares the configuration with what ONNX Runtime reports.
    runner = session((folder / "1" / "model.onnx").read_bytes())
    types = {"tensor(float)": schema.TYPE_FP32, "tensor(int32)": schema.TYPE_INT32}
    for entries, tensors in ((config.input, runner.get_inputs()), (config.output, runner.get_outputs())):
        batch_axis = [-1] if batch else []
        configured = [(entry.name, entry.data_type, [*batch_axis, *entry.dims]) for entry in entries]
        reported = [
            (each.name, types[each.type], [size if isinstance(size, int) else -1 for size in each.shape])
            for each in tensors
        ]
        assert configured == reported


def test_a_repository_is_written_again_but_another_model_is_left_alone(cli, tmp_path):
    words = ["export", "starter", "--triton", tmp_path, "--out", tmp_path / 'my "cells".onnx']
    cli(*words)
    cli(*words, "--horizon", 7)
    folder = tmp_path / "my__cells_"
    assert (folder / "1" / "model.onnx").read_bytes() == (tmp_path / 'my "cells".onnx').read_bytes()
    assert "dims: [7]" in (folder / "config.pbtxt").read_text()
    (folder / "config.pbtxt").write_text("max_batch_size: 8")
    assert "did not write" in cli(*words, code=2).err
    (folder / "2").mkdir()
    assert "would serve this version" in cli(*words, code=2).err


def test_the_trtexec_line_gives_every_shape(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    said = cli("export", "starter", "--step", "15min", "--horizon", "1d", "--out", "starter.onnx").err
    line = re.search("`(trtexec .*)`", said)[1]
    assert "--minShapes=history:1x1344,gaps:1x1344,clock:1x8" in shlex.split(line)
    manual = (Path(__file__).parents[3] / "docs" / "onnx.md").read_text()
    assert line in re.sub(r"\\\n *", "", manual)


@needs_tensorrt
@pytest.mark.parametrize("name", ["starter", "gtcn"])
def test_tensorrt_builds_the_plain_file(bundle, tmp_path, name):
    celltide.export(name if name == "starter" else bundle(name), tmp_path / "m.onnx", timezone="Europe/Rome")
    assert len(tensorrt_build.build_from_onnx((tmp_path / "m.onnx").read_bytes(), 1, 64)) > 10_000
