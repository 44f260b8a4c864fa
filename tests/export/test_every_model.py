"""The check that every model in the registry passes."""

import itertools
import json
from types import SimpleNamespace

import numpy as np
import onnx
import pytest

import celltide
from celltide import _native
from celltide.runtime.bundle import ONNX, PLANS, Bundle
from celltide.runtime.engines.tensorrt_build import build_engine
from celltide.runtime.plan import open_core
from celltide_export.probe import make_probe
from celltide_export.verify import Judge
from celltide_training.checkpoint import Checkpoint
from celltide_training.models import MODELS
from making import ORIGIN, SPLIT, waves
from marks import needs_tensorrt

pytestmark = pytest.mark.parametrize("name", MODELS)


def test_it_learns(cli, data, bundle, name):
    scores = json.loads(cli("evaluate", data, "--bundle", bundle(name), "--since", SPLIT, "--json").out)
    if "iou" in scores["model"]:
        assert scores["model"]["iou"] > scores["always_idle"]["iou"]
    else:
        assert scores["model"]["nmae"] < scores["last_value"]["nmae"]
        assert 0.65 < scores["model"]["coverage"] < 0.92


def test_each_instruction_set_agrees_with_pytorch(checkpoint, bundle, name):
    saved, opened = Checkpoint.load(checkpoint(name)), Bundle(bundle(name))
    probe = make_probe(saved.network(), saved.manifest, 12 if name == "amf-stgcn" else 37, saved.manifest.max_horizon)
    for isa, (precision, allowed) in itertools.product(_native.isas(), {"fp32": 1e-4, "int8": 0.06}.items()):
        core = open_core(opened.manifest, opened.read(PLANS[precision]), isa)
        errors = np.abs(probe.outputs(core) - probe.expected) / probe.unit
        if opened.manifest.stepwise:  # the levels 0.005 and 0.995 lie about twice as far out as their neighbours
            errors = errors.reshape(len(errors), probe.horizon, -1)
            errors[..., [0, -1]] /= 2
        assert errors.max() < allowed, (isa, precision)


def test_its_onnx_is_plain_and_int8_is_cheap(checkpoint, bundle, name):
    opened = Bundle(bundle(name))
    for member in ONNX.values():
        graph = onnx.load_from_string(opened.read(member))
        assert (graph.ir_version, [(own.domain, own.version) for own in graph.opset_import]) == (8, [("", 17)])
        assert graph.graph.input[0].name == "history"
        assert graph.graph.input[0].type.tensor_type.shape.dim[0].dim_param
        assert not {node.op_type for node in graph.graph.node} & {"LayerNormalization", "ScatterND", "ScatterElements"}
    saved = Checkpoint.load(checkpoint(name))
    exact, *rounded = (
        celltide.load(bundle(name), *way) for way in (("native", "fp32"), ("native", "int8"), ("onnxruntime", "int8"))
    )
    judge = Judge(saved.sample, saved.manifest, SimpleNamespace(run=exact._run))
    assert all(0 < abs(judge.cost(SimpleNamespace(run=model._run))) <= 0.01 for model in rounded)


@pytest.mark.parametrize("precision", ["fp32", "int8", "fp16"])
def test_odd_cells_get_finite_results(bundle, name, precision):
    model, history = (
        celltide.load(bundle(name), "onnxruntime" if precision == "fp16" else None, precision),
        waves(12, 336),
    )
    history[0], history[1], history[2, :-1], history[4], history[5, -30:] = 7, 0, np.nan, np.nan, np.nan
    history[3] *= 1e10
    found = model.idle(history, ORIGIN).confidence[:, None] if model.manifest.idle else model.predict(history, ORIGIN)
    assert np.isnan(found[4]).all()
    assert (np.delete(found, 4, 0) >= 0).all()
    assert np.isfinite(np.delete(found, 4, 0)).all()
    if not model.manifest.idle:
        np.testing.assert_allclose(found[:2, 0], history[:2, -1], rtol=1e-3)
        # The default model knows that one reading says little, and does not just repeat it.
        assert found[2, 0] == pytest.approx(history[2, -1], rel=0.3 if name == "auto" else 1e-3)


@needs_tensorrt
def test_it_builds_into_a_tensorrt_engine(bundle, name):
    assert len(build_engine(Bundle(bundle(name)))) > 5000
