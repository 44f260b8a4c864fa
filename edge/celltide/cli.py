"""The command line. A command is a module with a docstring, `configure(parser)` and `run(arguments)`."""

import argparse
import importlib
import io
import logging
import os
import sys
from collections.abc import Sequence

from celltide import __version__
from celltide.commands.files import check_out
from celltide.errors import CelltideError, log, missing_extra, opt_out_of_telemetry

GROUPS = {
    "read data": ("inspect", "convert", "events", "graph", "simulate"),
    "forecast and decide": ("forecast", "idle", "unusual", "imbalance", "tdc", "cluster"),
    "make a model": ("train", "export", "build-engine"),
    "judge a model": ("evaluate", "compare", "report", "bench"),
    "run on a box": ("serve",),
}
_ELSEWHERE = ("graph", "simulate", "cluster", "train", "export", "report", "bench")  # found by their entry points
OWN = tuple(name for names in GROUPS.values() for name in names if name not in _ELSEWHERE)


def _overview(about: dict[str, str | None]) -> str:
    groups = GROUPS | {"more": tuple(about.keys() - {*OWN, *_ELSEWHERE})}
    lines = {job: [f"  {name:14}{about[name]}" for name in names if name in about] for job, names in groups.items()}
    return "\n\n".join(f"{job}:\n" + "\n".join(own) for job, own in lines.items() if own)


def _commands(wanted: str | None) -> dict[str, str]:
    """Modules by command. The other packages' entry points are read only if need be: that is slow."""
    modules = {name: f"celltide.commands.{name.replace('-', '_')}" for name in OWN}
    if wanted not in modules:
        from importlib.metadata import entry_points

        modules |= {point.name: point.value for point in entry_points(group="celltide.commands")}
    return {wanted: modules[wanted]} if wanted in modules else modules


def _run(words: list[str]) -> int:
    modules = {name: importlib.import_module(path) for name, path in _commands(words[0] if words else None).items()}
    parser = argparse.ArgumentParser(
        "celltide",
        description="Per-cell traffic forecasting for base stations.",
        epilog=_overview({name: module.__doc__ for name, module in modules.items()}),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"celltide {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True, help="one of those below; each has its --help")
    for name, module in modules.items():
        command = commands.add_parser(name, description=module.__doc__, allow_abbrev=False)
        module.configure(command)
        command.set_defaults(run=module.run)
        if words[:1] == [name] and "--config" in command._option_string_actions:
            from celltide.commands.config import with_config

            words = [name, *with_config(command, words[1:])]
    if words and words[0] in commands.choices:  # intermixed: files may stand on both sides of a flag
        arguments = commands.choices[words[0]].parse_intermixed_args(words[1:])
    else:
        arguments = parser.parse_args(words)
    check_out(arguments, getattr(modules[words[0]], "MAY_REPLACE", ()))
    code: int = arguments.run(arguments) or 0
    sys.stdout.flush()
    return code


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # results are UTF-8 whatever the locale, as they are in a file
        sys.stdout.reconfigure(encoding="utf-8")
    opt_out_of_telemetry()
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("celltide: %(message)s"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        return _run(list(sys.argv[1:] if argv is None else argv))
    except BrokenPipeError:  # the reader, such as `head`, has all it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except ModuleNotFoundError as error:
        if not (advice := missing_extra(error)):
            raise
        log.error("error: %s", advice)
    except (CelltideError, OSError) as error:
        log.error("error: %s", error)
    except MemoryError:
        log.error("error: out of memory. Read less with --kpi or --cells.")
    except KeyboardInterrupt:
        return 130
    finally:
        log.removeHandler(handler)
    return 2
