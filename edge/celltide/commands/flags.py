"""Flags that several commands share, and their way from parsed arguments to the library."""

import argparse
import inspect
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from celltide.api import checks
from celltide.data.limits import Limits, read_limits
from celltide.data.readers.options import CHOICES, ReadOptions
from celltide.data.times import parse_duration
from celltide.data.writing.endings import names_json
from celltide.errors import CelltideError
from celltide.runtime.engines import ENGINES, PRECISIONS
from celltide.runtime.engines.native import MAX_THREADS
from celltide.runtime.inputs import Inputs

# The decisions are imported by the functions that need them, so that `celltide forecast` starts without them.
if TYPE_CHECKING:
    from celltide.decisions.imbalance import Rule

MAX_CELLS = checks.MAX_CELLS
_ENGINE_FLAGS = ("engine", "precision", "threads", "max_cells")


# Types of flags: each parses a flag's text, or tells argparse what is wrong with it.


def duration(text: str) -> int:
    """A span such as 15min, in seconds."""
    try:
        return parse_duration(text)
    except CelltideError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def hours(text: str) -> tuple[int, int] | None:
    """A span of the day such as 7-10, as its first hour and its end."""
    try:
        return checks.checked_hours(text)
    except CelltideError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def within(allowed: checks.Range) -> Callable[[str], Any]:
    """The type of a flag that takes a number in this range."""

    def number(text: str) -> float:  # argparse shows this name: "invalid number value"
        value = allowed.kind(text)
        if not allowed.holds(value):
            raise argparse.ArgumentTypeError(f"must be {allowed.in_words()}")
        return value

    return number


def bounded(kind: type, low: float, high: float = math.inf) -> Callable[[str], Any]:
    """The type of a flag that takes an int or a float from `low` to `high`."""
    return within(checks.Range(kind, low, high))


# Groups of flags

_READING: dict[str, dict[str, Any]] = {
    "kpi": {"action": "append", "help": "what to read: a column or counter, a sum a+b, or a ratio (a+b)/(c+d)"},
    "cells": {
        "action": "append",
        "metavar": "PATTERN",
        "help": "keep only the cells that match, as in 'A*'; may repeat",
    },
    "timezone": {"metavar": "ZONE", "help": "the zone of local stamps and of the daily rhythm, as in Europe/Rome"},
    "step": {"type": duration, "help": "resample to this step, as in 1h"},
    "kind": {"help": "what the KPI is (default: told from its name and its values)"},
    "aggregate": {"help": "how --step combines values (default: by the KPI's kind)"},
    "gap_when": {
        "action": "append",
        "metavar": "COUNTER",
        "help": "a step is a gap where this counter is above 0, or where a test such as 'availability<100' holds",
    },
    "exclude": {
        "type": Path,
        "metavar": "FILE",
        "help": "a table [cell,]start,end of spans that are gaps, such as works or a match; `unusual` writes one",
    },
    "groups": {
        "type": Path,
        "metavar": "FILE",
        "help": "a table cell,group; each group becomes one series: the sum of an amount, else the mean",
    },
    "on_conflict": {
        "help": "what to do where readings disagree. With newest, the file modified last wins, and in it the last row "
        "(default: error)"
    },
    "skip_bad": {"action": "store_true", "default": None, "help": "warn of a broken file and go on without it"},
    "time_column": {
        "action": "append",
        "metavar": "NAME",
        "help": "the column of the stamps; repeat the flag for a date and an hour",
    },
    "cell_column": {
        "action": "append",
        "metavar": "NAME",
        "help": "the column that names the cell, or 'none'; repeat the flag if several columns do",
    },
    "date_order": {"help": "the order of day, month and year in dates"},
    "decimal": {"metavar": "MARK", "help": "the decimal mark, a point or a comma"},
    "layout": {"help": "long has a row for each cell and time, and wide a column for each cell"},
    "stamps": {"help": "which end of its interval a table's stamp labels"},
    "encoding": {"help": "the encoding of text that is not Unicode, as in cp1251"},
    "sheet": {
        "action": "append",
        "help": "the workbook's sheet to read; may repeat (default: all that hold the table)",
    },
}


def flag_of(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def add_reading(parser: argparse.ArgumentParser, names: Iterable[str] = _READING) -> None:
    """Adds the reading flags, or those of them that `names` lists."""
    group = parser.add_argument_group("reading the data")
    for name in names:
        settings = dict(_READING[name])
        if name in CHOICES:
            settings["choices"] = CHOICES[name]
        group.add_argument(flag_of(name), **settings)


def add_data(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", nargs="+", type=Path, metavar="DATA", help="files or folders; - is standard input")
    add_reading(parser)


def add_out(parser: argparse.ArgumentParser, what: str = "") -> None:
    """Adds --out. A command that cannot print its result says `what` it writes, and then the flag is required."""
    about = f"where to write {what}" if what else "write the result to this file (default: standard output)"
    parser.add_argument("--out", type=Path, required=bool(what), metavar="FILE", help=about)


def wants_json(arguments: argparse.Namespace) -> bool:
    """Whether --json or the ending of --out asks for a report as JSON."""
    return arguments.json or names_json(arguments.out)


def add_json(parser: argparse.ArgumentParser) -> None:
    """Adds --json and --out."""
    parser.add_argument("--json", action="store_true", help="give JSON in place of a table")
    add_out(parser)


def add_engine(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("running the model").add_argument
    add("--engine", choices=ENGINES, help="what runs the model (default: native, where the bundle allows it)")
    add("--precision", choices=PRECISIONS, help="the model's arithmetic (default: the bundle's)")
    add("--threads", type=bounded(int, 1, MAX_THREADS), default=1, metavar="N", help="threads to use (default: 1)")
    add("--max-cells", type=within(MAX_CELLS), metavar="N", help="the most cells in one call to TensorRT")


def add_bundle(parser: argparse.ArgumentParser, starter: bool = False) -> None:
    """Adds --bundle. With `starter` it may be left out."""
    about = "the model, from `celltide export`"
    if starter:
        about += " (default: the built-in starter model)"
    parser.add_argument("--bundle", type=Path, required=not starter, help=about)


def add_model(parser: argparse.ArgumentParser, starter: bool = False) -> None:
    """Adds --bundle, --graph and the engine's flags."""
    add_bundle(parser, starter)
    parser.add_argument("--graph", type=Path, metavar="FILE", help="a graph to use in place of a graph model's own")
    add_engine(parser)


def add_horizon(parser: argparse.ArgumentParser, default: str = "the bundle's, and 4 steps for the starter") -> None:
    about = f"how far ahead: a number of steps, or a span such as 7d (default: {default})"
    parser.add_argument("--horizon", metavar="STEPS", help=about)


def add_above(parser: argparse.ArgumentParser, default: str = "") -> None:
    about = f"give the chance of reaching this limit: a number, or a table cell,threshold{default}"
    parser.add_argument("--above", metavar="X", help=about)


def add_false_alerts(parser: argparse.ArgumentParser) -> None:
    from celltide.decisions.unusual import FALSE_ALERTS

    parser.add_argument(
        "--false-alerts",
        type=bounded(float, 1e-6, 1),
        default=FALSE_ALERTS,
        metavar="RATE",
        help="how many false alerts of each kind are accepted, for one cell and one day (default: %(default)s)",
    )


def add_coverage(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--coverage",
        type=within(checks.COVERAGE),
        default=0.8,
        metavar="SHARE",
        help="the share of the values that the band is to hold (default: %(default)s)",
    )


def add_sleep(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--idle-below", metavar="X", help="a step is idle below this load: a number, or a table cell,threshold")
    add(
        "--confidence",
        type=bounded(float, 0, 1),
        metavar="P",
        help="the confidence from which a cell may sleep (default: 0.5, or a TGCN's own)",
    )
    add(
        "--keep-awake",
        action="append",
        default=[],
        metavar="CELLS",
        help="cells that never sleep: names or patterns with commas between, or a file with one on each line",
    )
    add(
        "--risk",
        type=float,
        metavar="P",
        help="give the longest window whose chance of being spoiled is at most this (default: the likeliest window)",
    )
    add("--min-duration", metavar="SPAN", help="the shortest window, as in 2h (default: one step)")
    add(
        "--cover",
        type=Path,
        metavar="FILE",
        help="a table cell,cover[,factor]: only these cells sleep, and their load lands on their cover",
    )
    add(
        "--cover-below",
        metavar="X",
        help="a cover's load, with that of its sleepers, must stay below this: a number, or a table cell,threshold",
    )
    add("--watts", metavar="W", help="what a cell saves while asleep: a number, or a table cell,watts")


def add_at_least(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--at-least",
        type=within(checks.AT_LEAST),
        default=1,
        metavar="N",
        help="a cell is congested if this many steps reach the limit (default: %(default)s)",
    )


def add_hours(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--hours", type=hours, metavar="7-10", help="count only these hours of each day, in --timezone")


def add_imbalance(parser: argparse.ArgumentParser, required: bool) -> None:
    """Adds the flags of the imbalance rule. `required` applies to --graph and --load."""
    from celltide.decisions.imbalance import CHANCE

    add = parser.add_argument_group("what counts as an imbalance").add_argument
    add(
        "--graph",
        type=Path,
        required=required,
        metavar="FILE",
        help="a graph from `celltide graph`. A cell's two heaviest edges lead to its neighbours",
    )
    add(
        "--load",
        type=within(checks.LOAD),
        required=required,
        metavar="X",
        help="a cell counts as loaded above this value, in the KPI's unit",
    )
    add(
        "--ratio",
        type=within(checks.RATIO),
        default=2.0,
        help="the cell must also carry this many times the load of its busiest neighbour (default: 2)",
    )
    add(
        "--chance",
        type=within(checks.CHANCE),
        default=CHANCE,
        metavar="P",
        help="a step counts if the chance that both hold is at least this (default: %(default)s)",
    )
    add(
        "--margin",
        type=within(checks.MARGIN),
        metavar="SHARE",
        help="judge by the edges of the band of this coverage, in place of --chance; 0 judges by the forecasts",
    )
    add(
        "--neighbour-share",
        type=within(checks.SHARE),
        default=0.0,
        metavar="SHARE",
        help="the share of a cell's handovers that a neighbour must exceed, as in 0.2 (default: 0)",
    )
    add("--neighbour-bundle", type=Path, metavar="BUNDLE", help="another model, which forecasts the neighbours")


def defaults_of(function: Callable[..., Any]) -> dict[str, Any]:
    """A public function's defaults by keyword, so that its command has the same."""
    return {name: parameter.default for name, parameter in inspect.signature(function).parameters.items()}


# From parsed arguments to what the library takes


def keywords(arguments: argparse.Namespace, *without: str) -> dict[str, Any]:
    """The flags that have a value, as a function's keywords, but for those named in `without`."""
    left_out = ("run", "config", *without)
    return {name: value for name, value in vars(arguments).items() if value is not None and name not in left_out}


def reading_flags(arguments: argparse.Namespace) -> dict[str, Any]:
    """Every reading flag's value, with None for those not given."""
    return {name: getattr(arguments, name, None) for name in _READING}


def read_options(arguments: argparse.Namespace, **more: Any) -> ReadOptions:
    return ReadOptions.from_keywords(reading_flags(arguments) | more)


def inputs(arguments: argparse.Namespace, *names: str) -> Inputs:
    """The data with the reading and engine flags, and with the further flags that `names` lists."""
    given = {name: getattr(arguments, name) for name in (*_ENGINE_FLAGS, *names)}
    return Inputs.of(getattr(arguments, "data", None), given | reading_flags(arguments))


def imbalance_rule(arguments: argparse.Namespace) -> "Rule":
    from celltide.api.balancing import rule_of

    return rule_of(vars(arguments), read_options(arguments))


def limits(arguments: argparse.Namespace) -> tuple[Limits | None, Limits | None]:
    """The limits of --above and of --idle-below, each None if its flag was not given."""
    options = read_options(arguments)
    above = read_limits(arguments.above, "--above", options) if arguments.above else None
    below = read_limits(arguments.idle_below, "--idle-below", options, positive=True) if arguments.idle_below else None
    return above, below
