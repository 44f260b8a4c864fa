from dataclasses import replace

import numpy as np
import onnx
import pytest
import torch

import celltide
from celltide.data.times import origin_seconds
from celltide.runtime.bundle import Bundle
from celltide.runtime.engines.onnxruntime import session
from celltide.runtime.window import clock_features
from celltide_export import export as checks
from celltide_export import forms as exporting
from celltide_export.export import export
from celltide_export.graphs import evaluate
from celltide_training.checkpoint import Checkpoint
from celltide_training.models.per_cell.mlp import MLP
from making import ORIGIN, SPLIT, saved, waves
from marks import needs_tensorrt


def test_the_same_checkpoint_gives_the_same_bytes(checkpoint, bundle):
    assert export(Checkpoint.load(checkpoint("tdanet"))) == bundle("tdanet").read_bytes()


def test_precision_sets_the_default(checkpoint, tmp_path):
    path = saved(tmp_path / "m.ctide", export(Checkpoint.load(checkpoint("mlp")), "fp32"))
    assert celltide.load(path).precision == "fp32"


def test_a_sensitive_layer_stays_in_float(checkpoint, tmp_path):
    old = Checkpoint.load(checkpoint("mlp"))
    weights = {name: array.copy() for name, array in old.weights.items()}
    # One huge activation that nothing reads: harmless in float, but it sets the next layer's int8 scale.
    weights["mlp.0.bias"][0], weights["mlp.3.weight"][:, 0] = 2000, 0
    with pytest.raises(celltide.CelltideError, match=r"raises the validation error from .* Use --precision auto"):
        export(replace(old, weights=weights), "int8")
    facts = Bundle(tmp_path, export(replace(old, weights=weights))).manifest.export
    assert ["mlp.3" in name for name in facts["kept_in_float"]["native"]] == [True]
    assert facts["int8_cost"]["native"] <= 0.01


def test_an_operation_that_the_core_lacks_gives_an_onnx_only_bundle(checkpoint, tmp_path, monkeypatch):
    monkeypatch.setattr(MLP, "forward", lambda self, series, clock, zero: self.mlp(torch.atan(series)))
    model = celltide.load(saved(tmp_path / "m.ctide", export(Checkpoint.load(checkpoint("mlp")))))
    assert "Atan" in model.manifest.export["onnx_only"]
    assert model.engine == "onnxruntime"
    assert np.isfinite(model.predict(waves(3, 336), ORIGIN)).all()


def test_command_and_function_warn_once_of_a_missing_native_plan(cli, checkpoint, tmp_path, monkeypatch, caplog):
    source = checkpoint("mlp")
    monkeypatch.setattr(MLP, "forward", lambda self, series, clock, zero: self.mlp(torch.atan(series)))
    assert cli("export", source, "--out", tmp_path / "m.ctide").err.count("no native plan") == 1
    caplog.clear()
    celltide.export(source, tmp_path / "m.ctide")
    (notice,) = [record for record in caplog.records if "no native plan" in record.getMessage()]
    assert notice.levelname == "WARNING"  # Python prints nothing lower unless a program asks
    assert "Atan" in notice.getMessage()


@pytest.mark.parametrize("failing", ["the search for a GPU", "the engine"])
def test_a_tensorrt_error_that_nobody_asked_about_keeps_the_bundle(cli, checkpoint, tmp_path, monkeypatch, failing):
    def gpu_at_hand():
        if failing == "the search for a GPU":
            raise OSError("out of order")
        return True

    def open_model(bundle, engine=None, precision=None):
        if engine == "tensorrt":
            raise RuntimeError("out of order")

    monkeypatch.setattr(checks, "gpu_at_hand", gpu_at_hand)
    monkeypatch.setattr(checks, "open_model", open_model)
    said = cli("export", checkpoint("mlp"), "--out", tmp_path / "m.ctide").err
    assert "TensorRT failed on this machine: out of order" in said
    assert celltide.load(tmp_path / "m.ctide").engine == "native"


@pytest.mark.parametrize(("axis", "shape"), [(1, (3, 40)), (-1, (2, 400)), (0, (5, 300))])
def test_gather_elements_takes_a_long_axis_on_every_onnx(axis, shape):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(3, 336)).astype(np.float32)
    places = rng.integers(0, values.shape[axis], shape)
    node = onnx.helper.make_node("GatherElements", ["values", "places"], ["picked"], axis=axis)
    (picked,) = evaluate(node, {"values": values, "places": places})
    np.testing.assert_array_equal(picked, torch.tensor(values).gather(axis, torch.tensor(places)))


def test_an_operation_that_onnx_lacks_is_named(cli, checkpoint, tmp_path, monkeypatch):
    source = checkpoint("mlp")
    monkeypatch.setattr(MLP, "forward", lambda self, series, clock, zero: self.mlp(torch.fft.fft(series).abs()))
    assert "aten::fft_fft" in cli("export", source, "--out", tmp_path / "m.ctide", code=2).err
    assert not list(tmp_path.iterdir())


def test_nothing_is_written_if_an_engine_disagrees(cli, checkpoint, tmp_path, monkeypatch):
    lower = exporting.lower
    monkeypatch.setattr(exporting, "lower", lambda core, lags, *rest: lower(core, lags[::-1], *rest))
    assert "differs from PyTorch" in cli("export", checkpoint("mlp"), "--out", tmp_path / "m.ctide", code=2).err
    assert not list(tmp_path.iterdir())


def test_a_damaged_checkpoint_is_refused(cli, checkpoint, tmp_path):
    good = checkpoint("mlp").read_bytes()
    newer = good.replace(b'format_version\\": 3', b'format_version\\": 9')
    for named, data in {"cut": good[:-50], "altered": good[:-1] + bytes([good[-1] ^ 1]), "version 9": newer}.items():
        assert named in cli("export", saved(tmp_path / "bad.ckpt", data), "--out", tmp_path / "m.ctide", code=2).err


@needs_tensorrt
def test_an_engine_is_built_beside_the_bundle(cli, checkpoint, tmp_path):
    cli("export", checkpoint("dlinear"), "--out", tmp_path / "m.ctide", "--tensorrt")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["m.ctide", "m.engine"]


def test_grus_stay_in_fp32_in_the_fp16_graph(bundle):
    graph = onnx.load_from_string(Bundle(bundle("tdanet")).read("model.fp16.onnx")).graph
    kinds = {own.name: own.data_type for own in graph.initializer}
    weights = {(node.op_type, kinds[node.input[1]]) for node in graph.node if node.op_type in ("GRU", "Gemm")}
    assert weights == {("GRU", onnx.TensorProto.FLOAT), ("Gemm", onnx.TensorProto.FLOAT16)}


def test_the_default_models_onnx_file_runs_by_itself(bundle):
    history, own = waves(3, 672), session(Bundle(bundle("auto")).read("model.onnx"))
    clock = np.tile(clock_features(np.array([origin_seconds(ORIGIN)]), 3600, None), (3, 1))
    (found,) = own.run(["forecast"], {"history": history, "clock": clock})
    np.testing.assert_allclose(
        found, celltide.load(bundle("auto"), precision="fp32").predict(history, ORIGIN), rtol=1e-4
    )


OWN = """
import torch
from torch import nn

from celltide_training.network import Network


class Plain(nn.Module):
    def __init__(self, window, horizon):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(48, 24), nn.LayerNorm(24), nn.LeakyReLU(), nn.Linear(24, horizon))

    def forward(self, history):
        return self.layers(history[:, -48:])


class Odd(Network):
    def __init__(self, task, settings, cells=0):
        super().__init__(task, settings)
        self.lags, self.layer = self.recent(30), nn.Linear(30, task.horizon)

    def forward(self, series, clock, zero):
        return self.layer(torch.sin(series))
"""


@pytest.mark.parametrize(("name", "engine"), [("Plain", "native"), ("Odd", "onnxruntime")])
def test_your_own_network(cli, data, tmp_path, name, engine):
    model, checkpoint, out = f"{saved(tmp_path / 'mine.py', OWN)}:{name}", tmp_path / "m.ckpt", tmp_path / "m.ctide"
    cli("train", data, "--model", model, "--steps", 200, "--until", SPLIT, "--out", checkpoint)
    assert b"mine" not in checkpoint.read_bytes()
    assert f"--model FILE.py:{name}" in cli("export", checkpoint, "--out", out, code=2).err
    cli("export", checkpoint, "--model", model, "--out", out)
    scores = celltide.evaluate(data, out, since=SPLIT)
    assert (scores["engine"], scores["model"]["nmae"] < scores["last_value"]["nmae"]) == (engine, True)
    assert (
        "defines no 'Other'"
        in cli("train", data, "--model", f"{tmp_path}/mine.py:Other", "--out", checkpoint, code=2).err
    )
