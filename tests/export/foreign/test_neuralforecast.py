"""A bundle of a NeuralForecast model gives that library's own forecasts."""

import numpy as np
import pytest

import celltide
from making import ORIGIN, panel_of, waves

library = pytest.importorskip("neuralforecast")
pandas = pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("ignore")

SERIES = waves(3, 100)
SILENT = dict.fromkeys(["logger", "enable_progress_bar", "enable_model_summary", "enable_checkpointing"], False)


@pytest.mark.parametrize("scaler", ["robust", "standard", "minmax", "invariant"])
def test_each_scaler_with_a_quantile_loss(tmp_path, scaler):
    loss = library.losses.pytorch.MQLoss(level=[80])
    model = library.models.DLinear(6, 48, loss=loss, scaler_type=scaler, max_steps=1, **SILENT)
    cell, step = np.indices(SERIES.shape).reshape(2, -1)
    trained = library.NeuralForecast([model], freq=1)
    trained.fit(pandas.DataFrame({"unique_id": cell, "ds": step, "y": SERIES.ravel()}))
    expected = trained.predict()["DLinear-median"].to_numpy().reshape(3, 6)
    celltide.export(trained.models[0], data=panel_of(SERIES), out=tmp_path / "m.ctide")
    found = celltide.load(tmp_path / "m.ctide", engine="native", precision="fp32").predict(SERIES, ORIGIN)
    np.testing.assert_allclose(found, expected.clip(0), atol=1e-3)


def test_a_model_that_needs_more_than_the_window_is_refused(tmp_path):
    distribution = library.losses.pytorch.DistributionLoss("Normal")
    refused = {
        "`y` alone": library.models.MLP(6, 48, hidden_size=4, hist_exog_list=["users"]),
        "recurrent=False": library.models.LSTM(6, 48, recurrent=True),
        "point loss": library.models.DLinear(6, 48, loss=distribution),
    }
    refused[r"nf\.models\[0\]"] = library.NeuralForecast([refused["point loss"]], freq=1)
    for said, model in refused.items():
        with pytest.raises(celltide.CelltideError, match=said):
            celltide.export(model, data=panel_of(SERIES), out=tmp_path / "m.ctide")
