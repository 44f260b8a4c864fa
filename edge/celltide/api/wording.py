"""Makes a public function speak of keywords.

The library words its errors and warnings for the command line: "Pass --step 1h". While a public function runs for a
Python caller, they are reworded: 'Pass step="1h"'.
"""

import contextlib
import functools
import inspect
import logging
import re
from collections.abc import Callable, Collection, Iterator
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

from celltide.errors import CelltideError, log, refuse_unknown

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

# Who the messages are for: "command", "function", or None where neither is running.
_caller: ContextVar[str | None] = ContextVar("caller", default=None)

_WHOLE_KEYWORDS = {
    "from": "start_from=",
    "no-augment": "augment=False",
    "skip-bad": "skip_bad=True",
    "resume": "resume=True",
    "standardised": "standardised=True",
}
# A word after a flag is its value if it is one of these. Any other belongs to the sentence, as in "--kpi once".
_CHOICES = (
    "amount|level|percent|cumulative|sum|mean|max|newest|dmy|mdy|ymd|long|wide|start|end|none"
    "|native|onnxruntime|tensorrt|fp32|fp16|int8|auto|tgcn|cpu|parquet"
)
_QUOTED = r"""(?<!\w)(?:'[^']*'|"[^"]*")(?!\w)"""
_FLAG_OR_QUOTATION = rf"""(?x)
    `[^`]*` | {_QUOTED}                                  # a command to type, or the user's own text: both stay
    | (?<![^\s(]) (?: --(?P<flag>[a-z]+(?:-[a-z]+)*) | -(?P<letter>k) ) (?![\w/=-]|\.\w)
      (?: [ ] (?P<value> {_QUOTED} | (?:{_CHOICES})\b | \d(?:[\w:.+-]*\w)? | FILE\.py:\w+ | [.,](?=[\s.,]|$) ) )?
"""


def in_keywords(message: str) -> str:
    """The message with each flag, and the value that follows it, written as a keyword argument."""
    return re.sub(_FLAG_OR_QUOTATION, _as_keyword, message)


def _as_keyword(match: re.Match[str]) -> str:
    flag = match["flag"] or match["letter"]
    value = match["value"]
    if flag is None:
        return match[0]
    if flag in _WHOLE_KEYWORDS:
        return _WHOLE_KEYWORDS[flag] + (f" {value}" if value else "")
    keyword = flag.replace("-", "_")
    if value is None:
        return f"{keyword}="
    if value[0] in "'\"" or re.fullmatch(r"\d+(\.\d+)?(e[+-]\d+)?", value):
        return f"{keyword}={value}"
    return f'{keyword}="{value}"'


@contextlib.contextmanager
def on_the_command_line() -> Iterator[None]:
    """Inside this context, the public functions' messages keep their flags."""
    token = _caller.set("command")
    try:
        yield
    finally:
        _caller.reset(token)


def _reword_record(record: logging.LogRecord) -> bool:
    if _caller.get() == "function":
        record.msg = in_keywords(record.getMessage())
        record.args = ()
    return True


log.addFilter(_reword_record)


def public(
    shared: type | None = None, also: Collection[str] = ()
) -> Callable[[Callable[Parameters, Result]], Callable[Parameters, Result]]:
    """Makes a function answer a wrong keyword with the nearest right one, and name keywords in its messages.

    `shared` is the TypedDict of the function's `**keywords`. `also` has further spellings that the function accepts.
    """

    def decorate(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
        parameters = inspect.signature(function).parameters.values()
        known = {parameter.name for parameter in parameters if parameter.kind is not parameter.VAR_KEYWORD}
        if shared is not None:
            known.update(shared.__annotations__)

        @functools.wraps(function)
        def call(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
            refuse_unknown([name for name in keywords if name not in known and name not in also], known)
            if _caller.get() is not None:
                return function(*arguments, **keywords)
            token = _caller.set("function")
            try:
                return function(*arguments, **keywords)
            except CelltideError as error:
                error.args = (in_keywords(str(error)),)
                raise
            finally:
                _caller.reset(token)

        return call

    return decorate
