"""A trained model of the NeuralForecast library, as a plain module from raw windows to forecasts."""

from typing import Any

import torch
from torch import Tensor, nn

from celltide.errors import CelltideError


def is_neuralforecast(module: object) -> bool:
    """Whether it is one of that library's models. The library itself need not be imported to tell."""
    return any(base.__module__ == "neuralforecast.common._base_model" for base in type(module).__mro__)


def _refuse_unless_direct(model: Any) -> None:
    name = type(model).__name__
    if model.futr_exog_size or model.hist_exog_size or model.stat_exog_size or model.MULTIVARIATE:
        raise CelltideError(f"{name} reads more than one cell's own history. Train it on `y` alone.")
    if model.RECURRENT:
        raise CelltideError(f"{name} feeds its forecasts back step by step. Train it with recurrent=False.")
    if model.loss.is_distribution_output:
        raise CelltideError(f"{name} forecasts by random draws. Train it with a point loss such as MAE, or MQLoss.")


def _median_output(model: Any) -> int:
    """Which of a step's outputs is the forecast."""
    names = list(model.loss.output_names)
    if len(names) == 1:
        return 0
    if "-median" not in names:
        raise CelltideError(f"{type(model).__name__} gives no median. Train it with 0.5 among its quantiles.")
    return names.index("-median")


class NeuralForecastModule(nn.Module):
    """Scales each window with the model's own scaler, runs the model, and scales its forecast back."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        _refuse_unless_direct(model)
        self.model = model
        self.window: int = model.input_size
        self._output = _median_output(model)

    def forward(self, history: Tensor) -> Tensor:  # (cells, window) -> (cells, horizon)
        series = history[:, :, None, None]  # the scaler takes (cells, time, columns, series)
        measured = torch.ones_like(series)
        scaled = self.model.scaler.transform(x=series, mask=measured)
        batch = {"insample_y": scaled[:, :, 0], "insample_mask": measured[:, :, 0]}
        no_exogenous = dict.fromkeys(["futr_exog", "hist_exog", "stat_exog"])
        outputs = self.model(batch | no_exogenous)
        forecast = outputs.reshape(len(history), self.model.h, -1)[:, :, self._output, None, None]
        return self.model.scaler.inverse_transform(z=forecast)[:, :, 0, 0]
