import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib import pyplot

import celltide
from making import panel_of, waves


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def curves(axes):
    return {line.get_label(): line.get_xydata() for line in axes.lines}


def as_text(table):
    return table.astype({"origin": str, "time": str})


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.table, as_text])
def test_history_forecast_and_band_of_each_cell(data, convert):
    panel = celltide.read(data)
    table = celltide.forecast(panel, horizon="1d", since="2026-01-22T22:00")
    figure = celltide.plot(panel, convert(table), cells=["S002-A", "S001-*"])
    assert [axes.get_title() for axes in figure.axes] == ["S002-A", "S001-A", "S001-B", "S001-C"]
    drawn = curves(figure.axes[0])
    expected = table[table.cell == "S002-A"].tail(24)
    np.testing.assert_array_equal(drawn["measured"][:, 1], panel.series()[3, -168:])
    np.testing.assert_array_equal(drawn["forecast"][:, 1], expected.forecast)
    assert drawn["forecast"][0, 0] - drawn["measured"][-1, 0] == pytest.approx(1 / 24)
    band = figure.axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == (expected.lower.min(), expected.upper.max())


def test_a_plot_makes_its_own_forecast_or_none(data, bundle):
    assert len(curves(celltide.plot(data, cells="S001-B").axes[0])["forecast"]) == 24
    assert list(curves(celltide.plot(data, False, "S001-B").axes[0])) == ["measured"]
    table = celltide.forecast(data, bundle("gtcn"))
    drawn = curves(celltide.plot(data, cells="S001-B", bundle=bundle("gtcn")).axes[0])
    np.testing.assert_array_equal(drawn["forecast"][:, 1], table[table.cell == "S001-B"].forecast)


def test_names_stay_text_and_a_dead_cell_is_drawn(tmp_path):
    values = waves(2, 400)
    values[1, 10:] = np.nan
    figure = celltide.plot(panel_of(values, [r"$\nothing$", "x" * 300]), out=tmp_path / "p.svg")
    assert "<svg" in (tmp_path / "p.svg").read_text()
    assert "no measurement" in figure.axes[1].texts[0].get_text()


def test_a_figure_holds_a_limited_number_of_cells(data, caplog, monkeypatch):
    monkeypatch.setattr("celltide.api.plotting.MAX_CELLS", 5)
    assert len(celltide.plot(data, False).axes) == 5
    assert "first 5 of 12 cells" in caplog.text


def test_the_command(cli, data, tmp_path):
    cli("plot", data, "--cells", "S001-A", "--history", "2d", "--out", tmp_path / "p.png")
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    assert ".png" in cli("plot", data, "--out", tmp_path / "p.csv", code=2).err
    assert "'S9'" in cli("plot", data, "--cells", "S001-A", "--cells", "S9", "--out", tmp_path / "p.png", code=2).err
