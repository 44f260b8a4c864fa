"""A model in another process, and a loaded model in place of a bundle."""

import pickle
import shutil
import subprocess
import sys

import numpy as np
import pytest

import celltide
from celltide.runtime.starter import STARTER
from making import ORIGIN, panel_of, waves

FORKING = """
import gc, os, signal, sys
import numpy as np
import celltide

model, unused = (celltide.load(step="1h", engine=sys.argv[1], threads=2) for _ in range(2))
history = np.random.default_rng(0).uniform(50, 100, (600, 672))
expected = model.predict(history, "2026-03-01T23:00:00Z")
if os.fork() == 0:
    signal.alarm(40)
    same = np.array_equal(model.predict(history, "2026-03-01T23:00:00Z"), expected)
    del model, unused
    gc.collect()
    os._exit(0 if same else 1)
assert os.wait()[1] == 0
assert np.array_equal(model.predict(history, "2026-03-01T23:00:00Z"), expected)
"""


@pytest.mark.parametrize("engine", ["native", "onnxruntime"])
def test_a_model_with_threads_runs_and_is_freed_in_a_forked_child(engine):
    subprocess.run([sys.executable, "-c", FORKING, engine], check=True, timeout=120)


@pytest.mark.parametrize("engine", ["native", "onnxruntime"])
def test_a_pickled_model_keeps_its_settings_and_needs_no_file(tmp_path, engine):
    path = shutil.copy(STARTER, tmp_path / "north.ctide")
    model = celltide.load(path, engine, "fp32", threads=2, step="30min", timezone="Asia/Tokyo", kind="percent")
    path.unlink()
    copy = pickle.loads(pickle.dumps(model))
    assert (copy.manifest, copy.engine, copy.precision, copy.threads) == (model.manifest, engine, "fp32", 2)
    np.testing.assert_array_equal(copy.forecast(waves(2, 900), ORIGIN), model.forecast(waves(2, 900), ORIGIN))
    assert all(fact in repr(copy) for fact in ("north.ctide", "step='30min'", "Asia/Tokyo", engine))


def test_a_pickled_graph_model_keeps_the_graph_it_was_given(bundle):
    model = celltide.load(bundle("gtcn"))
    history = waves(len(model.cells), model.window)
    before = model.predict(history, ORIGIN)
    model.use_graph(model.graph.between(model.cells[:3]))
    after = pickle.loads(pickle.dumps(model)).predict(history, ORIGIN)
    np.testing.assert_array_equal(after, model.predict(history, ORIGIN))
    assert not np.array_equal(after, before)


@pytest.mark.parametrize("keywords", [{}, {"timezone": "Asia/Tokyo"}, {"step": "2h"}, {"engine": "onnxruntime"}])
@pytest.mark.parametrize("kpi", ["traffic", "PRB (%)"])
def test_a_loaded_model_gives_what_its_bundle_does_and_stays_as_it_was(kpi, keywords):
    panel, model = panel_of(np.minimum(waves(2, 400), 100), kpis=[kpi]), celltide.load(step="1h")
    description = repr(model)
    rows, expected = (celltide.forecast(panel, given, horizon=24, **keywords) for given in (model, STARTER))
    np.testing.assert_array_equal(rows["upper"], expected["upper"])
    assert repr(model) == description
