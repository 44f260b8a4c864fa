import numpy as np

from celltide_training.simulation.network import simulate
from celltide_training.simulation.scenario import Scenario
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


def test_the_mixed_network_has_every_kind_of_counter():
    series = simulate(Scenario(cells=400, days=28, step=3600, mixed=True)).series()
    top, usual = np.nanmax(series, axis=1), np.nanmedian(series, axis=1)
    traits = {
        "below zero": top < 0,
        "saturated": (series == 100).mean(axis=1) > 0.05,
        "sparse counts": (usual == 0) & (np.nan_to_num(series) % 1 == 0).all(axis=1),
        "bursts": (usual > 0) & (top > 10 * usual),
        "outages": (np.nanquantile(series, 0.2, axis=1) > 0) & (series == 0).any(axis=1),
        "growth": np.nanmean(series[:, -168:], axis=1) > 1.3 * np.abs(np.nanmean(series[:, :168], axis=1)),
    }
    assert [name for name, cells in traits.items() if not 2 <= cells.sum() <= 200] == []
