"""Keeps a keyword of the first release working."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def also_takes_hub(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Lets a function whose parameter is `worker` be called with `hub=`, the first release's name for it."""

    @functools.wraps(function)
    def call(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        if "hub" in keywords:
            keywords["worker"] = keywords.pop("hub")
        return function(*arguments, **keywords)

    signature = inspect.signature(function)
    hub = inspect.Parameter("hub", inspect.Parameter.KEYWORD_ONLY, default=None)
    described: Any = call
    described.__signature__ = signature.replace(parameters=[*signature.parameters.values(), hub])
    return call
