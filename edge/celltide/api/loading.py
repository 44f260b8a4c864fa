"""`celltide.load`: a model to call on arrays."""

from __future__ import annotations

from pathlib import Path

from celltide.api.keywords import Duration, PathName
from celltide.api.wording import public
from celltide.errors import as_path
from celltide.runtime import loading
from celltide.runtime.model import Model


@public()
def load(
    path: PathName | None = None,
    engine: str | None = None,
    precision: str | None = None,
    *,
    threads: int = 1,
    max_cells: int | None = None,
    step: Duration | None = None,
    timezone: str | None = None,
    kind: str | None = None,
) -> Model:
    """Opens a bundle, and checks that the engine gives the outputs that the bundle expects.

    Args:
        path: A bundle from `export`. With none, the built-in starter model is opened for `step`.
        engine: "native", "onnxruntime" or "tensorrt". The default is native, where the bundle allows it.
            An engine that cannot run the bundle is an error.
        precision: "fp32", "fp16" or "int8". The default is the bundle's.
        threads: How many threads share the cells of one call.
        max_cells: The most cells in one call to TensorRT.
        step: The step of the data, such as "15min". The starter needs it; another bundle knows its own.
        timezone: The zone of the daily rhythm, in place of the one that the model was trained in.
        kind: What the KPI is: "amount", "level", "percent" or "cumulative".

    Returns:
        A model that forecasts arrays. The other functions also take it as their `bundle`.

    Example:
        >>> panel = celltide.read("kpis.csv", step="1h")
        >>> model = celltide.load(step="1h")
        >>> median = model.predict(panel.series(), panel.times[-1], horizon="1d")
    """
    return loading.load(
        path, engine, precision, threads=threads, max_cells=max_cells, step=step, timezone=timezone, kind=kind
    )


def path_or_model(given: object, name: str) -> Path | Model:
    """The argument called `name`, which is a bundle's path or a loaded model."""
    return given if isinstance(given, Model) else as_path(given, name)
