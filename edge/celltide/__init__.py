"""Per-cell traffic forecasting for the small computer at a base station.

    import celltide

    panel = celltide.read("kpis.csv", step="1h")
    week = celltide.forecast(panel, horizon="7d")

Each command is a function here, and its flags are the function's keywords. `Keywords` explains those that many
functions share. Bad input raises `CelltideError`, and warnings go to the logger "celltide".
"""

import importlib
from typing import TYPE_CHECKING, Any

from celltide import api, moved
from celltide.errors import CelltideError

if TYPE_CHECKING:
    from celltide.api.balancing import imbalances
    from celltide.api.capacity import congestion
    from celltide.api.dynamics import tdc
    from celltide.api.forecasting import forecast
    from celltide.api.keywords import Keywords
    from celltide.api.loading import load
    from celltide.api.onnx_feed import onnx_inputs
    from celltide.api.plotting import plot
    from celltide.api.reading import read
    from celltide.api.scoring import compare, evaluate
    from celltide.api.sleeping import idle_windows
    from celltide.api.spells import unusual
    from celltide.api.training import export, train
    from celltide.api.workstation import cluster, make_graph, report, simulate
    from celltide.data.panel import Panel

__all__ = [
    "CelltideError",
    "Keywords",
    "Panel",
    "cluster",
    "compare",
    "congestion",
    "evaluate",
    "export",
    "forecast",
    "idle_windows",
    "imbalances",
    "load",
    "make_graph",
    "onnx_inputs",
    "plot",
    "read",
    "report",
    "simulate",
    "tdc",
    "train",
    "unusual",
]
__version__: str  # written once, in celltide.h, and fetched from the binding when it is asked for
moved.install()


def _attribute(name: str) -> Any:
    """Imports a name when it is first used, so a box that only loads a model never imports the readers."""
    if name in __all__:
        globals()[name] = getattr(api, name)
    elif name == "__version__":
        globals()[name] = importlib.import_module("celltide._native").VERSION
    elif name in ("arrays", "data", "runtime"):  # programs reach these, and the modules in them, by `import celltide`
        importlib.import_module("celltide.api.loading")
        importlib.import_module("celltide.runtime.tdc")
    else:
        return moved.attribute(name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "__version__"})


if not TYPE_CHECKING:  # a type checker that saw this would accept any misspelt name
    __getattr__ = _attribute
