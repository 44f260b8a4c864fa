"""The functions of `import celltide`, in a module for each group. Their keywords are the commands' flags.

A command calls the same function. Where the result is a table, it calls the one that ends in `_in_columns`, which
gives the table in parts, so that a large one is never held whole.
"""

import importlib
from typing import Any

# A module is imported only when one of its names is asked for.
_NAMES_BY_MODULE = {
    "balancing": ("imbalances",),
    "capacity": ("congestion", "congestion_in_columns"),
    "dynamics": ("tdc",),
    "forecasting": ("forecast", "forecasts_in_columns"),
    "keywords": ("Keywords", "Panel"),
    "loading": ("load",),
    "onnx_feed": ("onnx_inputs",),
    "plotting": ("plot",),
    "reading": ("read",),
    "scoring": ("evaluate", "compare"),
    "sleeping": ("idle_windows", "idle_in_columns"),
    "spells": ("unusual", "unusual_in_columns"),
    "training": ("train", "export"),
    "workstation": ("cluster", "make_graph", "simulate", "report"),
}


def __getattr__(name: str) -> Any:
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
