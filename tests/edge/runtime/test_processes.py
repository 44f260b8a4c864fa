"""A model in another process."""

import subprocess
import sys

import pytest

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
