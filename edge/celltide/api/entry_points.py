"""Finds the functions that the workstation's packages add. This package never imports those by name."""

from collections.abc import Callable
from typing import Any

from celltide.errors import CelltideError, missing_extra, require


def call_installed(name: str, /, *arguments: Any, **keywords: Any) -> Any:
    """Calls the function that is registered as `name`. A library that it lacks gives advice on what to install."""
    function = _installed(name)
    try:
        return function(*arguments, **keywords)
    except ModuleNotFoundError as error:
        advice = missing_extra(error)
        if advice is None:
            raise
        raise advice from None


def _installed(name: str) -> Callable[..., Any]:
    from importlib.metadata import entry_points  # slow to import, and only these functions need it

    for entry_point in entry_points(group="celltide.functions", name=name):
        return getattr(require(entry_point.module), entry_point.attr)
    raise CelltideError(f"celltide.{name} needs the package to be installed, with the 'train' extra.")
