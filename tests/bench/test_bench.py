import json

import numpy as np
import pytest

from celltide_bench.processes import python
from celltide_bench.suites.tdc import numpy_tdc
from making import plain_tdc, waves

QUICK = "--seconds", 0.01, "--json"


def test_latency_has_a_row_for_each_engine_and_peer(cli, bundle, checkpoint):
    words = (
        "bench",
        bundle("mlp"),
        bundle("gtcn"),
        "--checkpoint",
        checkpoint("mlp"),
        "--suite",
        "latency",
        "--cells",
        3,
    )
    found = json.loads(cli(*words, *QUICK).out)
    kinds = {(row["model"], row["engine"], row["precision"]) for row in found["latency"]}
    assert {("mlp", "native", "int8"), ("mlp", "onnxruntime", "fp32"), ("mlp", "pytorch", "fp32")} <= kinds
    assert ("gtcn", "onnxruntime", "int8") in kinds
    assert all(0 < row["p50_us"] <= row["p99_us"] for row in found["latency"])
    assert found["machine"]["isa"]


@pytest.mark.parametrize(
    ("budget", "code"), [(("--max-ms", 0), 1), (("--max-mb", 1), 1), (("--max-ms", 1e9, "--max-mb", 1e9), 0)]
)
def test_a_missed_budget_exits_with_1(cli, budget, code):
    outcome = cli("bench", "--suite", "latency", "--engine", "native", "--cells", 1, *budget, *QUICK, code=code)
    assert len(json.loads(outcome.out)["over_budget"]) == code


@pytest.mark.parametrize("suite", ["kernels", "threads", "command"])
def test_a_suite_gives_its_table(cli, suite):
    assert json.loads(cli("bench", "--suite", suite, "--cells", 4, *QUICK).out)[suite]


def test_the_numpy_peer_computes_tdc():
    np.testing.assert_allclose(numpy_tdc(waves(3, 1440)), list(map(plain_tdc, waves(3, 1440))), rtol=1e-4)


def test_a_fresh_process_does_not_inherit_this_one_s_peak():
    held = np.ones(100_000_000, np.uint8)
    assert python("-c", "pass").peak_mb < held.nbytes / 1e6
