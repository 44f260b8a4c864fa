import numpy as np

from celltide_training.simulation.network import Scenario, simulate
from making import assert_same


def test_a_seed_gives_one_network():
    assert_same(simulate(Scenario(days=2)), simulate(Scenario(days=2)))
    assert not np.array_equal(
        simulate(Scenario(days=2)).values, simulate(Scenario(days=2, seed=1)).values, equal_nan=True
    )


def test_the_network_is_believable():
    series = simulate(Scenario(cells=300, days=28, step=3600)).series()
    weeks = (series / np.nanmean(series, axis=1, keepdims=True)).reshape(300, 4, 7, 24)
    weekend = np.nanmean(weeks[:, :, 5:], axis=(1, 2, 3)) / np.nanmean(weeks[:, :, :5], axis=(1, 2, 3))
    assert np.nanmean(weeks[..., 4]) < 0.5 * np.nanmean(weeks[..., 19])
    assert np.quantile(weekend, 0.1) < 0.8
    assert np.quantile(weekend, 0.9) > 1.2
    assert 0 < np.isnan(series).mean() < 0.02
    assert np.nanmin(series) >= 0
    unusual = np.nan_to_num(weeks - np.nanmedian(weeks, axis=(1, 2), keepdims=True)).reshape(300, -1)
    alike = np.corrcoef(unusual)
    assert np.diagonal(alike, 1).mean() > np.diagonal(alike, 150).mean() + 0.03


def test_a_folder_that_holds_files_is_left_alone(cli, tmp_path):
    (tmp_path / "mine.txt").touch()
    assert "empty" in cli("simulate", "--format", "3gpp", "--days", 1, "--out", tmp_path, code=2).err
    assert [path.name for path in tmp_path.iterdir()] == ["mine.txt"]
