"""The chance of congestion within a horizon."""

import numpy as np
import pytest

import celltide
from celltide.decisions.congestion import congestion_chances
from making import panel_of, rows, saved, steady


@pytest.fixture(scope="module")
def model():
    return celltide.load(step="1h")


def lingering_noise(cells, steps, carry_over, seed=0):
    """Around 100, with a deviation of 10."""
    noise = np.random.default_rng(seed).normal(0, 10, (cells, steps))
    for step in range(1, steps):
        noise[:, step] = carry_over * noise[:, step - 1] + np.sqrt(1 - carry_over**2) * noise[:, step]
    return 100 + noise


def test_it_agrees_with_the_chances_of_the_single_steps(model):
    panel = steady(4)[0]
    by_step = model.chance(panel.series(), panel.times[-1], 108, horizon=48)
    congestion = congestion_chances(model, panel, 108, 48)
    np.testing.assert_allclose(congestion.steps, by_step.sum(axis=1), rtol=1e-5)
    np.testing.assert_array_equal(congestion.worst, by_step.argmax(axis=1))
    assert (by_step.max(axis=1) < congestion.chance).all()
    assert (congestion.chance <= congestion.steps).all()
    assert (congestion_chances(model, panel, 108, 48, at_least=3).chance < congestion.chance).all()


def test_first_is_the_step_with_which_the_chance_passes_one_half(model):
    panel = steady(1)[0]
    (first,) = congestion_chances(model, panel, 106).first.tolist()
    assert (
        congestion_chances(model, panel, 106, first).chance
        <= 0.5
        < congestion_chances(model, panel, 106, first + 1).chance
    )


def test_a_days_chance_follows_how_the_cells_errors_hang_together(model):
    stated = []
    for carry_over in (0, 0.9):  # about 58% and 27% come true
        values = lingering_noise(200, 22 * 24, carry_over)
        stated.append(congestion_chances(model, panel_of(values[:, :-24]), 118, 24).chance.mean())
        # Some of every band is taken to last, so wholly independent errors get too low a chance.
        assert stated[-1] == pytest.approx((values[:, -24:] >= 118).any(axis=1).mean(), abs=0.15)
    assert stated[0] > stated[1] + 0.12


def test_a_cells_chance_does_not_depend_on_the_others(model):
    values = lingering_noise(70, 14 * 24, 0.5)
    among_many = congestion_chances(model, panel_of(values), None, 24)
    for alone, together in zip(congestion_chances(model, panel_of(values[66:67]), None, 24), among_many, strict=True):
        assert alone[0] == together[66]


def test_the_likeliest_cell_comes_first_and_a_dead_one_is_no_congestion(cli, tmp_path):
    values = steady(4)[0].series().copy()
    values[0] = 0
    values[2, -96:] *= np.linspace(1, 1.5, 96)
    table = rows(cli("congestion", saved(tmp_path / "t.csv", panel_of(values))).out)
    assert list(table[0]) == ["cell", "origin", "threshold", "chance", "steps", "first", "worst"]
    chances = [float(row["chance"]) for row in table]
    assert chances == sorted(chances, reverse=True)
    assert [table[-1][name] for name in ("cell", "threshold", "chance", "first")] == ["c000", "", "0", ""]
    thresholds = {row["cell"]: float(row["threshold"]) for row in table[:-1]}
    assert thresholds["c001"] == pytest.approx(np.quantile(values[1], 0.995), rel=1e-5)


def test_a_cell_with_no_limit_goes_last_and_is_named(model, caplog):
    table = celltide.congestion(steady(2)[0], model, above={"c001": 100}, horizon="1d")
    assert list(table["cell"]) == ["c001", "c000"]
    assert np.isnan(table["chance"][1])
    assert "'c000'" in caplog.text


def test_the_capacity_plan_finds_the_cell_that_grows():
    values = steady(2, days=200)[0].series().copy()
    values[1] *= np.linspace(0.6, 1.25, values.shape[1])
    plan = celltide.congestion(panel_of(values), step="1d", aggregate="max", horizon="182d", above=140, at_least=3)
    assert list(plan["cell"]) == ["c001", "c000"]
    assert plan["chance"][0] > 0.5 > plan["chance"][1]


def test_more_steps_than_the_horizon_has_are_refused(model):
    with pytest.raises(celltide.CelltideError, match="more than the 24 steps"):
        celltide.congestion(steady(1)[0], model, horizon="1d", at_least=25)
