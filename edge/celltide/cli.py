"""The command line. A command is a module with a docstring, `configure(parser)` and `run(arguments)`.

`run` may return an exit code. A module's `MAY_REPLACE` names the arguments whose files its --out may replace.
"""

import argparse
import gc
import importlib
import io
import logging
import os
import sys
from collections.abc import Mapping, Sequence
from types import ModuleType

import celltide
from celltide.api.wording import on_the_command_line
from celltide.errors import CelltideError, log, missing_extra, opt_out_of_telemetry

# The commands, as `celltide --help` lists them.
GROUPS = {
    "read data": ("inspect", "convert", "events", "graph", "simulate"),
    "forecast and decide": ("forecast", "plot", "congestion", "idle", "unusual", "imbalance", "tdc", "cluster"),
    "make a model": ("train", "export", "build-engine"),
    "judge a model": ("evaluate", "compare", "report", "bench"),
    "run on a box": ("serve",),
}
_LISTED = tuple(name for names in GROUPS.values() for name in names)
_FROM_ENTRY_POINTS = ("graph", "simulate", "cluster", "train", "export", "report", "bench")
OWN = tuple(name for name in _LISTED if name not in _FROM_ENTRY_POINTS)  # the modules of celltide.commands

_BAD_INPUT = 2
_INTERRUPTED = 130  # as a shell reports Ctrl-C


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one command, and returns its exit code. Errors that a user can act on are printed, not raised."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # results are UTF-8 whatever the locale, as they are in a file
        sys.stdout.reconfigure(encoding="utf-8")
    opt_out_of_telemetry()
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("celltide: %(message)s"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with on_the_command_line():
            return _run(list(sys.argv[1:] if argv is None else argv), is_whole_process=argv is None)
    except BrokenPipeError:  # the reader, such as `head`, has all it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except ModuleNotFoundError as error:
        advice = missing_extra(error)
        if advice is None:
            raise
        log.error("error: %s", advice)
    except (CelltideError, OSError) as error:
        log.error("error: %s", error)
    except MemoryError:
        log.error("error: out of memory. Read less with --kpi or --cells.")
    except KeyboardInterrupt:
        return _INTERRUPTED
    finally:
        log.removeHandler(handler)
    return _BAD_INPUT


def _run(words: list[str], is_whole_process: bool) -> int:
    name = words[0] if words else ""
    paths = _module_paths(name)
    if name not in paths:
        _print_overview_and_exit(paths, words)
    command = _import_for_good(paths[name]) if is_whole_process else importlib.import_module(paths[name])
    arguments = _parse(name, command, words[1:])

    from celltide.commands.files import check_out  # not at the top: it imports numpy, which `_import_for_good` should

    check_out(arguments, getattr(command, "MAY_REPLACE", ()))
    exit_code: int = command.run(arguments) or 0
    sys.stdout.flush()
    return exit_code


def _import_for_good(module: str) -> ModuleType:
    """Imports a module that lives as long as the process, and hides all that it brings from the garbage collector.

    The collector would search those objects again and again, and once more at the exit, and find little garbage.
    """
    gc.disable()
    try:
        return importlib.import_module(module)
    finally:
        gc.freeze()
        gc.enable()


def _module_paths(wanted: str) -> dict[str, str]:
    """Each command's module. Reading the other packages' entry points is slow, so it is done only if needed."""
    paths = {name: f"celltide.commands.{name.replace('-', '_')}" for name in OWN}
    if wanted not in paths:
        from importlib.metadata import entry_points

        paths |= {entry_point.name: entry_point.value for entry_point in entry_points(group="celltide.commands")}
    return paths


def _parse(name: str, command: ModuleType, words: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(f"celltide {name}", description=command.__doc__, allow_abbrev=False)
    command.configure(parser)
    if "--config" in parser._option_string_actions:
        from celltide.commands.config import with_config

        words = with_config(parser, words)
    return parser.parse_intermixed_args(words)  # files may stand on both sides of a flag


def _print_overview_and_exit(paths: Mapping[str, str], words: list[str]) -> None:
    """Answers words that begin with no command: --help, --version, or a mistake."""
    summaries = {name: importlib.import_module(path).__doc__ for name, path in paths.items()}
    parser = argparse.ArgumentParser(
        "celltide",
        description="Per-cell traffic forecasting for base stations.",
        epilog=_overview(summaries),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"celltide {celltide.__version__}")
    parser.add_argument("command", metavar="COMMAND", choices=paths, help="one of those below; each has its own --help")
    parser.parse_known_args(words)
    parser.error("the command comes first, and its flags after it")


def _overview(summaries: Mapping[str, str | None]) -> str:
    """The installed commands by group, each with its summary. Those of other people's packages come last."""
    groups = GROUPS | {"more": tuple(name for name in summaries if name not in _LISTED)}
    sections = []
    for title, names in groups.items():
        lines = [f"  {name:14}{summaries[name]}" for name in names if name in summaries]
        if lines:
            sections.append("\n".join([f"{title}:", *lines]))
    return "\n\n".join(sections)
