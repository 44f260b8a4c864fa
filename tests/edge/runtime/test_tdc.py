import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import celltide
from celltide import _native
from making import panel_of, plain_tdc, rows, saved, waves

KINDS = {
    "smooth": lambda rng, n: rng.gamma(2, 30, n),
    "ties": lambda rng, n: rng.poisson(0.7, n),
    "two values": lambda rng, n: rng.integers(2, size=n),
    "huge": lambda rng, n: 1e12 + 1e9 * rng.standard_normal(n),
    "tiny": lambda rng, n: 1e-8 * rng.random(n),
    "one spike": lambda rng, n: 1e6 * (np.arange(n) == n // 2),
    "last apart": lambda rng, n: rng.random(n) + 1e4 * (np.arange(n) == n - 1),
    "resets": lambda rng, n: np.arange(n) % 100 + 0.01 * rng.random(n),
    "heavy": lambda rng, n: rng.lognormal(0, 3, n),
    "ramp": lambda rng, n: np.arange(n),
    "constant": lambda rng, n: np.full(n, 0.1),
}


@pytest.mark.parametrize("isa", _native.isas())
@pytest.mark.parametrize("kind", KINDS)
@given(
    length=st.integers(0, 40) | st.integers(0, 3000), gaps=st.sampled_from([0, 0, 0.05, 0.6]), seed=st.integers(0, 9999)
)
def test_the_core_agrees_with_plain_numpy(isa, kind, length, gaps, seed):
    rng = np.random.default_rng(seed)
    series = np.where(rng.random(length) < gaps, np.nan, KINDS[kind](rng, length)).astype(np.float32)
    np.testing.assert_allclose(_native.tdc(series[None], isa)[0], plain_tdc(series), rtol=3e-4, atol=1e-6)


def test_any_leading_shape():
    series = waves(6, 100).reshape(2, 3, 100)
    assert celltide.tdc(series).shape == (2, 3, 3)
    np.testing.assert_array_equal(celltide.tdc(series)[1, 2], celltide.tdc(series[1, 2]))


def test_the_command(cli, tmp_path):
    values = np.vstack([waves(1, 96), np.full(96, 3), np.r_[1:5, np.full(92, np.nan)]])
    path = saved(tmp_path / "t.csv", panel_of(values))
    varied, constant, short = ([*row.values()] for row in rows(cli("tdc", path).out))
    np.testing.assert_allclose(np.array(varied[2:], float), plain_tdc(values[0]), rtol=1e-4)
    assert (constant, short) == (["c001", "traffic", "0", "0", "0"], ["c002", "traffic", "", "", ""])
    morning = np.where(np.isin(np.arange(96) % 24, (7, 8, 9)), values[0], np.nan)
    found = rows(cli("tdc", path, "--hours", "7-10").out)[0]
    assert float(found["main_mean"]) == pytest.approx(plain_tdc(morning)[0], rel=1e-4)
