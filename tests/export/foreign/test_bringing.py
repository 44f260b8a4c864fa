"""A network that was trained elsewhere, from its module or its ONNX file to a bundle that serves."""

import shutil

import numpy as np
import onnx
import pytest
import torch
from onnx import helper, numpy_helper
from torch import nn

import celltide
from celltide import CelltideError
from celltide_export.foreign import observation
from making import ORIGIN, column, panel_of, saved, waves

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning")
HISTORY = waves(5, 48, seed=3)
SIX_HOURS_A_DAY_AGO = slice(24, 30)


@pytest.fixture(scope="module")
def panel():
    return panel_of(waves(4, 24 * 10))


@pytest.fixture
def csv(tmp_path, panel):
    return saved(tmp_path / "kpis.csv", panel)


def yesterday():
    linear = nn.Linear(48, 6)
    linear.weight.data = torch.eye(48)[SIX_HOURS_A_DAY_AGO].clone()
    linear.bias.data.fill_(0.5)
    return linear


class Function(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, series):
        return self.function(series)


def onnx_file(path, module=None, shape=(1, 48), opset=17):
    example = torch.ones(shape, dtype=next((module or yesterday()).parameters()).dtype)
    torch.onnx.export(module or yesterday(), (example,), path, dynamo=False, opset_version=opset)
    return path


def made_of(path, nodes, constants=None, inputs=("x",)):
    declared = [helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, [1, 48]) for name in inputs]
    tensors = [numpy_helper.from_array(np.asarray(value), name) for name, value in (constants or {}).items()]
    graph = helper.make_graph(nodes, "g", declared, [helper.make_tensor_value_info("y", 1, [1, None])], tensors)
    opsets = [helper.make_opsetid(domain, 17 if not domain else 1) for domain in {"", *(n.domain for n in nodes)}]
    return saved(path, helper.make_model(graph, opset_imports=opsets, ir_version=8).SerializeToString())


def assert_forecasts(bundle, expected, history=HISTORY, engines=("native", "onnxruntime")):
    assert celltide.load(bundle).engine == engines[0]
    for engine in engines:
        found = celltide.load(bundle, engine=engine, precision="fp32").predict(history, ORIGIN)
        np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.fixture(scope="module")
def brought(tmp_path_factory, panel):
    path = tmp_path_factory.mktemp("brought") / "own.ctide"
    celltide.export(yesterday(), data=panel, window="2d", out=path)
    return path


def test_a_module_takes_raw_values(brought):
    assert_forecasts(brought, HISTORY[:, SIX_HOURS_A_DAY_AGO] + 0.5)
    assert_forecasts(brought, np.full((1, 6), 7.5), np.full((1, 48), 7.0))


def test_its_band_holds_what_it_says_on_other_cells(brought):
    others = waves(400, 54, seed=9)
    forecast = celltide.load(brought).forecast(others[:, :48], ORIGIN)
    assert np.mean((forecast.lower <= others[:, 48:]) & (others[:, 48:] <= forecast.upper)) == pytest.approx(
        0.8, abs=0.04
    )


def test_it_serves_the_commands(cli, brought, csv):
    assert len(column(cli("forecast", csv, "--bundle", brought).out, "upper")) == 4 * 6
    assert "flatter" in cli("evaluate", csv, "--bundle", brought, "--since", "2026-01-12").err
    assert len(column(cli("idle", csv, "--bundle", brought, "--idle-below", 45).out, "idle")) == 4
    assert cli("unusual", csv, "--bundle", brought).out.startswith("cell,")
    assert "brought:Linear" in cli("inspect", brought).out


def test_a_standardised_network(tmp_path, panel):
    celltide.export(yesterday(), data=panel, window=48, standardised=True, out=tmp_path / "own.ctide")
    assert_forecasts(tmp_path / "own.ctide", HISTORY[:, SIX_HOURS_A_DAY_AGO] + HISTORY.std(1, keepdims=True) / 2)


def test_a_network_that_is_fed_the_wrong_way_gets_a_warning(tmp_path, panel, caplog):
    celltide.export(nn.Sequential(yesterday(), nn.Tanh()), data=panel, window=48, out=tmp_path / "own.ctide")
    assert "pass standardised=True" in caplog.text


def test_a_very_short_window(tmp_path, panel):
    celltide.export(Function(lambda x: x.mean(1)[:, None]), data=panel, window=3, out=tmp_path / "own.ctide")
    assert_forecasts(tmp_path / "own.ctide", HISTORY[:, -3:].mean(1, keepdims=True))


def test_byte_counters_keep_fp32_in_the_fp16_graph(tmp_path, caplog):
    celltide.export(yesterday(), data=panel_of(1e9 * waves(4, 240)), window=48, out=tmp_path / "own.ctide")
    assert "fp16 graph computes in fp32" in caplog.text
    found = celltide.load(tmp_path / "own.ctide", engine="onnxruntime", precision="fp16").predict(1e9 * HISTORY, ORIGIN)
    np.testing.assert_allclose(found, 1e9 * HISTORY[:, SIX_HOURS_A_DAY_AGO], rtol=1e-4)


def test_the_module_is_left_as_it_was(tmp_path, panel):
    for dtype in (torch.float32, torch.float64):
        module = nn.Sequential(nn.Dropout(0.5), yesterday().eval()).to(dtype)
        celltide.export(module, data=panel, window=48, out=tmp_path / "own.ctide")
        assert (module[0].training, module[1].training, module[1].weight.dtype) == (True, False, dtype)
    assert torch.backends.mha.get_fastpath_enabled()


@pytest.mark.parametrize(
    ("module", "shape", "opset"),
    [
        (yesterday(), (1, 48), 11),
        (yesterday().double(), (48,), 13),
        (nn.Sequential(nn.Flatten(), yesterday(), nn.Unflatten(1, (6, 1))), (1, 48, 1), 20),
    ],
)
def test_an_onnx_file(cli, tmp_path, csv, module, shape, opset):
    cli(
        "export", onnx_file(tmp_path / "own.onnx", module, shape, opset), "--data", csv, "--out", tmp_path / "own.ctide"
    )
    assert_forecasts(tmp_path / "own.ctide", HISTORY[:, SIX_HOURS_A_DAY_AGO] + 0.5)


def test_a_linear_model_of_scikit_learn(tmp_path, panel):
    coefficients = (np.eye(48)[SIX_HOURS_A_DAY_AGO] * 2).ravel().tolist()
    linear = {"coefficients": coefficients, "intercepts": [3.0] * 6, "targets": 6}
    nodes = [
        helper.make_node("Scaler", ["x"], ["z"], domain="ai.onnx.ml", offset=[3.0], scale=[0.5]),
        helper.make_node("LinearRegressor", ["z"], ["y"], domain="ai.onnx.ml", **linear),
    ]
    celltide.export(made_of(tmp_path / "own.onnx", nodes), data=panel, out=tmp_path / "own.ctide")
    assert_forecasts(tmp_path / "own.ctide", HISTORY[:, SIX_HOURS_A_DAY_AGO])


def branch(name, kind):
    output = helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, None)
    return helper.make_graph([helper.make_node(kind, ["x"], [name])], name, [], [output])


@pytest.mark.parametrize(("test", "engines"), [("Size", ("native", "onnxruntime")), ("ReduceMax", ("onnxruntime",))])
def test_a_branch_is_native_only_if_no_window_can_change_it(tmp_path, panel, caplog, test, engines):
    nodes = [
        helper.make_node(test, ["x"], ["tested"]),
        helper.make_node("Cast", ["tested"], ["is_true"], to=onnx.TensorProto.BOOL),
        helper.make_node(
            "If", ["is_true"], ["y"], "choice", then_branch=branch("a", "Abs"), else_branch=branch("b", "Neg")
        ),
    ]
    celltide.export(made_of(tmp_path / "own.onnx", nodes), data=panel, out=tmp_path / "own.ctide")
    assert_forecasts(tmp_path / "own.ctide", HISTORY, engines=engines)
    assert ("If (/choice/If)" in caplog.text) == ("native" not in engines)


@pytest.fixture
def with_side_file(tmp_path):
    path = tmp_path / "net" / "own.onnx"
    path.parent.mkdir()
    model = onnx.load(onnx_file(tmp_path / "whole.onnx"))
    onnx.save(model, path, save_as_external_data=True, location="own.data", size_threshold=0)
    return path


def relocate(path, **entries):
    model = onnx.load(path, load_external_data=False)
    for entry in model.graph.initializer[0].external_data:
        entry.value = entries.get(entry.key, entry.value)
    path.write_bytes(model.SerializeToString())


def test_weights_in_a_side_file(cli, tmp_path, csv, with_side_file):
    cli("export", with_side_file, "--data", csv, "--out", tmp_path / "own.ctide")
    assert_forecasts(tmp_path / "own.ctide", HISTORY[:, SIX_HOURS_A_DAY_AGO] + 0.5)
    side = with_side_file.with_suffix(".data")
    assert "would replace" in cli("export", with_side_file, "--data", csv, "--out", side, code=2).err


@pytest.mark.parametrize("way", ["up", "absolute", "link"])
def test_a_side_file_must_lie_beside_it(tmp_path, panel, with_side_file, way):
    elsewhere = shutil.copy(with_side_file.with_suffix(".data"), tmp_path / "own.data")
    with_side_file.with_name("link").symlink_to(elsewhere)
    relocate(with_side_file, location={"up": "../own.data", "absolute": str(elsewhere), "link": "link"}[way])
    with pytest.raises(CelltideError, match="does not lie beside it"):
        celltide.export(with_side_file, data=panel, out=tmp_path / "own.ctide")


@pytest.mark.parametrize(
    ("entries", "said"),
    [({"location": "lost"}, "Copy that file"), ({"offset": "9999"}, "is cut"), ({"length": "x"}, "is cut")],
)
def test_a_side_file_that_is_lost_or_cut(tmp_path, panel, with_side_file, entries, said):
    relocate(with_side_file, **entries)
    with pytest.raises(CelltideError, match=said):
        celltide.export(with_side_file, data=panel, out=tmp_path / "own.ctide")


def endless_loop(path):
    def declared(*names):
        types = {"count": 7, "going": 9, "goes": 9}
        return [
            helper.make_tensor_value_info(name, types.get(name, 1), [] if name in types else None) for name in names
        ]

    nodes = [helper.make_node("Identity", ["going"], ["goes"]), helper.make_node("Abs", ["old"], ["new"])]
    body = helper.make_graph(nodes, "body", declared("count", "going", "old"), declared("goes", "new"))
    return made_of(path, [helper.make_node("Loop", ["", "yes", "x"], ["y"], body=body)], {"yes": True})


def huge_tensor(path):
    nodes = [
        helper.make_node("Expand", ["x", "shape"], ["wide"]),
        helper.make_node("ReduceMax", ["wide"], ["y"], axes=[0]),
    ]
    return made_of(path, nodes, {"shape": [10**8, 48]})


BAD_FILES = {
    "not an ONNX file": lambda path: saved(path, "time,cell\n"),
    "cut or damaged": lambda path: saved(path, onnx_file(path).read_bytes()[:600]),
    "no such ONNX file": lambda path: path,
    "opset 11 or later": lambda path: onnx_file(path, opset=9),
    "batch is fixed at 4": lambda path: onnx_file(path, shape=(4, 48)),
    "several series": lambda path: onnx_file(path, shape=(1, 3, 48)),
    "its inputs are 'x', 'z'": lambda path: made_of(path, [helper.make_node("Add", ["x", "z"], ["y"])], inputs="xz"),
    "com.example.Fast": lambda path: made_of(path, [helper.make_node("Fast", ["x"], ["y"], domain="com.example")]),
    "random numbers": lambda path: made_of(path, [helper.make_node("RandomNormalLike", ["x"], ["y"])]),
    "ONNX Runtime refuses": lambda path: made_of(path, [helper.make_node("Add", ["x", "lost"], ["y"])]),
    "s for one cell": endless_loop,
    "values for one cell": huge_tensor,
}


@pytest.mark.parametrize("said", BAD_FILES)
def test_a_file_that_cannot_be_used(cli, tmp_path, csv, monkeypatch, said):
    monkeypatch.setattr(observation, "MAX_SECONDS", 1)
    error = cli(
        "export", BAD_FILES[said](tmp_path / "own.onnx"), "--data", csv, "--out", tmp_path / "m.ctide", code=2
    ).err
    assert said in error
    assert "own.onnx: " in error
    assert not (tmp_path / "m.ctide").exists()


def by_the_level(series):
    return series[:, -6:] if series[0, -1] > 75 else series[:, -7:-1]


BAD_MODULES = {
    r"the layer 1\.0 \(Function\).*aten::fft_fft": nn.Sequential(
        yesterday(), nn.Sequential(Function(lambda x: torch.fft.fft(x).abs()))
    ),
    r"fails on a tensor of \(2, 48\).*window=": nn.Linear(24, 6),
    "gives a tuple": Function(lambda x: (x, x)),
    r"gives \(2, 8, 6\)": nn.Unflatten(1, (8, 6)),
    "one cell's effect on another": Function(lambda x: x[:, -6:] + x.mean()),
    r"use torch\.where": Function(by_the_level),
    "NaN or infinity": Function(lambda x: (-x).log()),
    "a horizon may have": nn.Linear(48, 5000),
}


@pytest.mark.parametrize("said", BAD_MODULES)
def test_a_module_that_cannot_be_used(tmp_path, panel, said):
    with pytest.raises(CelltideError, match=said):
        celltide.export(BAD_MODULES[said], data=panel, window=48, out=tmp_path / "own.ctide")
    assert not list(tmp_path.iterdir())


def test_a_layer_that_the_core_lacks_is_named_in_one_warning(tmp_path, panel, caplog):
    module = nn.Sequential(yesterday(), Function(lambda x: x + x.sin()))
    celltide.export(module, data=panel, window=48, out=tmp_path / "own.ctide")
    (warning,) = [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]
    assert "Sin (/module/module.1/Sin)" in warning
    expected = HISTORY[:, SIX_HOURS_A_DAY_AGO] + 0.5
    assert_forecasts(tmp_path / "own.ctide", expected + np.sin(expected), engines=["onnxruntime"])


def test_what_is_missing_or_out_of_place_is_named(cli, tmp_path, csv, panel):
    file = onnx_file(tmp_path / "own.onnx")
    out = tmp_path / "own.ctide"
    assert "needs --data" in cli("export", file, "--out", out, code=2).err
    assert "reads 48 steps" in cli("export", file, "--data", csv, "--window", "1d", "--out", out, code=2).err
    assert "Give more days" in cli("export", file, "--data", csv, "--until", "2026-01-07", "--out", out, code=2).err
    assert "--data is for" in cli("export", tmp_path / "m.ckpt", "--data", csv, "--out", out, code=2).err
    torch.save(yesterday(), tmp_path / "own.pt")
    assert "can run code" in cli("export", tmp_path / "own.pt", "--data", csv, "--out", out, code=2).err
    with pytest.raises(CelltideError, match="Pass window="):
        celltide.export(yesterday(), data=panel, out=out)
    with pytest.raises(CelltideError, match=r"celltide export own\.onnx --data"):
        celltide.load(file)
