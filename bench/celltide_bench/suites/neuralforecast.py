"""Six networks of the NeuralForecast library, at its default sizes: trained by it, exported, and timed.

Weights change neither export nor speed, so each trains for a few steps. All that is made stays in the work folder.
"""

import contextlib
import io
import logging
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import celltide
from celltide.arrays import Floats
from celltide.data.panel import Panel
from celltide.errors import log, require
from celltide.runtime.bundle import ONNX, Bundle
from celltide.runtime.model import Model
from celltide_bench import peers
from celltide_bench.inputs import ORIGIN
from celltide_bench.processes import celltide as run_command
from celltide_bench.suites import Settings, Tables
from celltide_bench.timing import cpu_medians

MODELS = ("NHITS", "NBEATS", "DLinear", "TCN", "LSTM", "PatchTST")
CELLS = (1, 12)
WINDOW = 168  # a week of hours
HORIZON = 24
_DAYS = 28
_TRAINING = {"max_steps": 10, "windows_batch_size": 32}
_SILENT = dict.fromkeys(["logger", "enable_progress_bar", "enable_model_summary", "enable_checkpointing"], False)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Lightning tells of its seed and its devices, and export warns that a barely trained network forecasts badly."""
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(logging.NOTSET)


def _data(work: Path) -> Panel:
    path = work / "neuralforecast.csv"
    if not path.exists():
        run_command("simulate", "--out", path, "--cells", max(CELLS), "--days", _DAYS, "--step", "1h")
    return celltide.read(path)


def _direct_graph(model: Any, cells: int) -> bytes:
    """The network and its scaler as PyTorch itself writes them, with the number of cells fixed."""
    from celltide_export.foreign.neuralforecast import NeuralForecastModule
    from celltide_export.foreign.torch_operators import traceable_operations
    from celltide_export.trace import exported

    example = require("torch").rand(cells, WINDOW)
    with traceable_operations():
        return bytes(exported(NeuralForecastModule(model), (example,), ["history"]).SerializeToString())


def _train_and_export(name: str, work: Path) -> None:
    """Writes the bundle, and beside it the library's own forecasts and PyTorch's own ONNX graphs."""
    log.info("training %s.", name)
    panel = _data(work)
    series = require("pandas").DataFrame(panel.series()).ffill(axis=1).bfill(axis=1).to_numpy(np.float32)
    cell, step = np.indices(series.shape).reshape(2, -1)
    table = require("pandas").DataFrame({"unique_id": cell, "ds": step, "y": series.ravel()})
    with _quietly():
        model_class = getattr(require("neuralforecast.models"), name)
        library = require("neuralforecast").NeuralForecast(
            [model_class(HORIZON, WINDOW, **_TRAINING, **_SILENT)], freq=1
        )
        library.fit(table)
        forecast = library.predict().sort_values(["unique_id", "ds"])[name].to_numpy().reshape(len(series), HORIZON)
        for cells in CELLS:
            (work / f"{name}-{cells}.onnx").write_bytes(_direct_graph(library.models[0], cells))
        celltide.export(library.models[0], data=panel, out=work / f"{name}.ctide")
    arrays = io.BytesIO()
    np.savez(arrays, history=series[:, -WINDOW:], forecast=forecast)
    (work / f"{name}.npz").write_bytes(arrays.getvalue())  # last, as it marks the work as done


def _largest_error(model: Model, history: Floats, expected: Floats) -> float:
    """In deviations of the window. A bundle holds the forecast of a KPI that is never negative at zero or above."""
    errors = np.abs(model.predict(history, ORIGIN) - np.maximum(expected, 0))
    return float((errors / history.std(axis=1, keepdims=True)).max())


def _forecasting(model: Model, history: Floats) -> peers.Call:
    forecast = model.forecast  # looked up once, outside the timed call
    return lambda: forecast(history, ORIGIN)


def _rows(name: str, settings: Settings) -> list[dict[str, Any]]:
    """ONNX Runtime gets the faster of two fp32 graphs: the bundle's, and PyTorch's own for that number of cells."""
    path = settings.work / f"{name}.ctide"
    bundle = Bundle(path)
    stored = np.load(settings.work / f"{name}.npz")
    models = {precision: celltide.load(path, engine="native", precision=precision) for precision in ("fp32", "int8")}
    error = _largest_error(models["fp32"], stored["history"], stored["forecast"])
    rows = []
    for cells in CELLS:
        history = np.ascontiguousarray(stored["history"][:cells])
        graphs = {
            "bundle": bundle.read(ONNX["fp32"]),
            "direct": (settings.work / f"{name}-{cells}.onnx").read_bytes(),
            "quantized": bundle.read(ONNX["int8"]),
        }
        calls = {key: peers.onnxruntime(graph, {"history": history}, 1) for key, graph in graphs.items()}
        calls |= {precision: _forecasting(model, history) for precision, model in models.items()}
        seconds = cpu_medians(calls, settings.seconds)
        peer_seconds = min(seconds["bundle"], seconds["direct"])
        row = {
            "model": name,
            "weights": bundle.manifest.parameters,
            "fp32_error": f"{error:.0e}",
            "cells": cells,
            "onnxruntime_fp32_us": 1e6 * peer_seconds,
            "onnxruntime_int8_us": 1e6 * seconds["quantized"],
            "fp32_us": 1e6 * seconds["fp32"],
            "int8_us": 1e6 * seconds["int8"],
            "fp32_times_onnxruntime": peer_seconds / seconds["fp32"],
            "int8_times_onnxruntime": min(peer_seconds, seconds["quantized"]) / seconds["int8"],
        }
        rows.append(row)
    return rows


def run(settings: Settings) -> Tables:
    for name in MODELS:
        if not (settings.work / f"{name}.npz").exists():
            _train_and_export(name, settings.work)
    return {"neuralforecast": [row for name in MODELS for row in _rows(name, settings)]}
