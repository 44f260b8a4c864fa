"""The plain ONNX file and its feed, against the native engine."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import pytest
from onnx import helper

import celltide
from celltide.runtime.bundle import Bundle, fingerprint
from celltide.runtime.engines.onnxruntime import session
from celltide.runtime.starter import STARTER
from celltide_export.graphs import assemble, tensor
from celltide_export.plain import graph as plain_graph
from celltide_export.plain.running_sums import without_cumsum
from making import ORIGIN, waves

FORMATS = Path(__file__).parents[2] / "formats"


def run(path, history, origin=ORIGIN, output="forecast", **keywords):
    return session(path.read_bytes()).run([output], celltide.onnx_inputs(path, history, origin, **keywords))[0]


def rough(cells, length):
    """Histories with a gap, a silent cell, a new cell and a wild reading."""
    history = waves(cells, length)
    history[0, -9:-3] = np.nan
    history[1] = np.nan
    history[2, :-5] = np.nan
    history[3, -2] = 2**32 - 1
    return history


def assert_close(given, expected):
    np.testing.assert_allclose(given, expected, rtol=1e-3, atol=0.02)


@pytest.fixture(scope="module")
def starter(tmp_path_factory):
    path = tmp_path_factory.mktemp("plain") / "starter.onnx"
    celltide.export("starter", path, step="15min", horizon="6h")
    return path


@pytest.mark.parametrize("length", [30, 1344, 2000])
def test_the_starter_gives_the_native_answers_on_rough_histories(starter, length):
    model = celltide.load(step="15min", precision="fp32")
    history = rough(5, length)
    forecast = run(starter, history)
    assert np.isnan(forecast).any(axis=1).tolist() == [False, True, False, False, False]
    assert_close(forecast, model.predict(history, ORIGIN, horizon=24))
    expected = model.quantiles(history, ORIGIN, model.manifest.stepwise.levels, horizon=24)
    assert_close(run(starter, history, output="quantiles"), expected)


def test_only_the_cell_axis_is_free_and_there_is_no_cumsum(starter):
    model = onnx.load(starter)
    shapes = {each.name: plain_graph.shape_of(each) for each in (*model.graph.input, model.graph.output[0])}
    expected = {"history": ["cells", 1344], "clock": ["cells", 8], "gaps": ["cells", 1344], "forecast": ["cells", 24]}
    assert shapes == expected
    assert "CumSum" not in {node.op_type for node in model.graph.node}
    assert (model.ir_version, model.opset_import[0].version) == (8, 17)


def test_a_gap_that_was_not_filled_gives_nan_for_that_cell_alone(starter):
    feed = celltide.onnx_inputs(starter, waves(2, 1344), ORIGIN)
    feed["history"][0, 700] = np.nan
    (forecast,) = session(starter.read_bytes()).run(["forecast"], feed)
    assert np.isnan(forecast[0]).all() and np.isfinite(forecast[1]).all()


@pytest.mark.parametrize("member", ["model.onnx", "model.int8.onnx", "model.fp16.onnx"])
def test_the_graphs_in_a_bundle_refuse_another_window(member):
    runner = session(Bundle(STARTER).read(member))
    clock = np.zeros((2, 8), np.float32)
    assert runner.run(["forecast"], {"history": waves(2, 672), "clock": clock})[0].shape == (2, 4)
    with pytest.raises(Exception, match="Expected: 672"):
        runner.run(["forecast"], {"history": waves(2, 1344), "clock": clock})


@pytest.mark.parametrize("name", ["starter", "mlp"])
def test_clock_changes_and_the_ceiling_of_a_percentage(bundle, tmp_path, name):
    source = STARTER if name == "starter" else bundle(name)
    settings = {"timezone": "Europe/Rome", "kind": "percent"}
    horizon = 30 if name == "starter" else None
    celltide.export(source, tmp_path / "m.onnx", horizon=horizon, **settings)
    model = celltide.load(source, precision="fp32", **settings)
    history = np.minimum(3 * waves(3, model.window), 100)
    for origin in ("2026-03-29T00:00Z", "2026-04-02T05:00Z", "2026-10-25T00:00Z", "2026-10-24T12:00Z"):
        forecast = run(tmp_path / "m.onnx", history, origin)
        assert_close(forecast, model.predict(history, origin, horizon=horizon))
        assert forecast.max() <= 100


@pytest.mark.parametrize("path", sorted(FORMATS.glob("v*/model.c*")), ids=lambda path: path.parent.name + path.suffix)
def test_every_stored_version_gives_a_plain_file(cli, tmp_path, path):
    cli("export", path, "--horizon", 1, "--out", tmp_path / "m.onnx")
    model = celltide.load(path.with_suffix(".ctide"), precision="fp32")
    history = waves(2, model.window)
    history[0, -4] = np.nan
    assert_close(run(tmp_path / "m.onnx", history), model.predict(history, ORIGIN, horizon=1))


@pytest.mark.parametrize(("precision", "operation"), [("int8", "QuantizeLinear"), ("fp16", "Cast")])
def test_a_lower_precision_is_written_when_asked_for(bundle, tmp_path, precision, operation):
    celltide.export(bundle("mlp"), tmp_path / "low.onnx", precision=precision)
    celltide.export(bundle("mlp"), tmp_path / "usual.onnx")
    assert operation in {node.op_type for node in onnx.load(tmp_path / "low.onnx").graph.node}
    assert operation not in {node.op_type for node in onnx.load(tmp_path / "usual.onnx").graph.node}


def test_a_graph_model_takes_its_cells_in_any_order_and_another_graph(bundle, tmp_path):
    path = tmp_path / "m.onnx"
    celltide.export(bundle("gtcn"), path)
    model = celltide.load(bundle("gtcn"), precision="fp32")
    cells = [model.cells[place] for place in (7, 2, 9, 0, 4, 1)] + ["unknown"]
    history = rough(7, model.window)
    assert_close(run(path, history, cells=cells), model.predict(history, ORIGIN, cells))
    edges = {cells[0]: [cells[4]], cells[5]: [cells[6]]}
    model.use_graph(celltide.data.graph.read_graph(edges))
    assert_close(run(path, history, cells=cells, graph=edges), model.predict(history, ORIGIN, cells))
    with pytest.raises(celltide.CelltideError, match="7 rows for 12 cells"):
        celltide.onnx_inputs(path, history, ORIGIN)


def test_a_model_with_weights_for_its_cells_takes_them_in_its_order(bundle, tmp_path):
    celltide.export(bundle("amf-stgcn"), tmp_path / "m.onnx")
    model = celltide.load(bundle("amf-stgcn"), precision="fp32")
    history = rough(12, model.window)
    assert_close(run(tmp_path / "m.onnx", history), model.predict(history, ORIGIN))
    with pytest.raises(celltide.CelltideError, match="in this order"):
        celltide.onnx_inputs(tmp_path / "m.onnx", history, ORIGIN, cells=model.cells[::-1])


@pytest.mark.parametrize("name", ["moq", "tgcn"])
def test_details_come_through(bundle, tmp_path, name):
    celltide.export(bundle(name), tmp_path / "m.onnx")
    model = celltide.load(bundle(name), precision="fp32")
    history = rough(12, model.window)
    (expected,) = model.results(history, ORIGIN, None, model.horizon, None, 0.8, celltide._native.WANT_DETAILS)
    np.testing.assert_allclose(run(tmp_path / "m.onnx", history, output="details"), expected, atol=1e-3)


def test_a_file_that_differs_from_its_bundle_is_not_written(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(plain_graph, "_PERCENT_CEILING", 90.0)
    said = cli("export", "starter", "--kind", "percent", "--out", tmp_path / "m.onnx", code=2).err
    assert "differs from its bundle" in said
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("starter", "needs --out"),
        ("lost.ctide --out m.onnx", "no such bundle"),
        ("starter --out m.ctide", "a bundle already"),
        ("m.ckpt --out m.ctide --horizon 2", "--horizon is for a plain ONNX file"),
        ("starter --out m.onnx --step 7min", "divides a day"),
        ("starter --out m.onnx --horizon 8d", "reaches 168 steps"),
        ("starter --out m.onnx --tensorrt", "beside a bundle"),
        ("old.ctide --out m.onnx --step 1min", "the model's step is"),
    ],
)
def test_what_cannot_be_done_is_refused(cli, tmp_path, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    shutil.copy(FORMATS / "v1" / "model.ctide", "old.ctide")
    assert message in cli("export", *words.split(), code=2).err
    assert [path.name for path in tmp_path.iterdir()] == ["old.ctide"]


def newer(file):
    model = onnx.load_from_string(file)
    fields = json.loads(model.metadata_props[0].value) | {"format_version": 99}
    model.metadata_props[0].value = json.dumps(fields | {"fingerprint": fingerprint(fields)})
    return model.SerializeToString()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda file: file[:-20], "cut short"),
        (lambda file: file[:5000], "cut short"),
        (lambda file: b"", "lacks the metadata"),
        (lambda file: STARTER.read_bytes(), "not a plain ONNX file"),
        (lambda file: Bundle(STARTER).read("model.onnx"), "lacks the metadata"),
        (lambda file: file.replace(b'"step": 900', b'"step": 600'), "was altered"),
        (newer, "newer format version 99"),
    ],
)
def test_a_wrong_file_is_refused(starter, tmp_path, change, message):
    (tmp_path / "m.onnx").write_bytes(change(starter.read_bytes()))
    with pytest.raises(celltide.CelltideError, match=f"m.onnx: .*{message}"):
        celltide.onnx_inputs(tmp_path / "m.onnx", waves(1, 9), ORIGIN)


def test_the_feed_needs_only_the_base_install(starter):
    program = (
        "import sys; sys.modules.update(dict.fromkeys(['onnx', 'onnxruntime', 'google', 'torch'])); import celltide;"
        f"print(*celltide.onnx_inputs({str(starter)!r}, [[1, 2, None]], '2026-01-01'))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "history gaps clock\n"


@pytest.mark.parametrize("length", [1, 2, 13, 16])
@pytest.mark.parametrize("exclusive", [0, 1])
@pytest.mark.parametrize("reverse", [0, 1])
def test_running_sums_equal_cumsum(length, exclusive, reverse):
    node = helper.make_node("CumSum", ["values", "axis"], ["sums"], exclusive=exclusive, reverse=reverse)
    shape = ("cells", length, 2)
    model = assemble([node], [tensor("values", *shape)], [tensor("sums", *shape)], {"axis": np.array(-2)})
    feed = {"values": np.random.default_rng(0).integers(9, size=(3, length, 2)).astype(np.float32)}
    replaced = without_cumsum(model, feed)
    assert "CumSum" not in {node.op_type for node in replaced.graph.node}
    given, expected = (session(graph.SerializeToString()).run(None, feed) for graph in (replaced, model))
    np.testing.assert_array_equal(given, expected)


def test_long_running_sums_are_rounded_only_once():
    node = helper.make_node("CumSum", ["values", "axis"], ["sums"])
    model = assemble([node], [tensor("values", 1, 20_160)], [tensor("sums", 1, 20_160)], {"axis": np.array(1)})
    feed = {"values": np.random.default_rng(0).uniform(0, 2, (1, 20_160)).astype(np.float32)}
    (sums,) = session(without_cumsum(model, feed).SerializeToString()).run(None, feed)
    np.testing.assert_allclose(sums, feed["values"].cumsum(axis=1, dtype=np.float64), rtol=6.1e-8)
