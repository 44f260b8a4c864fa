"""--config: a TOML file whose keys are a command's flags."""

import argparse
import sys
from pathlib import Path
from typing import Any

from celltide.data.readers.file_bytes import marked_encoding
from celltide.errors import FileError, nearest, quoted, require

MAX_BYTES = 1 << 20


def with_config(parser: argparse.ArgumentParser, words: list[str]) -> list[str]:
    """Returns the command line `words`, with the file's keys as flags where it does not give them itself."""
    path = _config_path(parser, words)
    if path is None:
        return words
    actions = parser._option_string_actions
    given_flags = {word.partition("=")[0] for word in words}
    config_words = []
    for name, value in _read_toml(path).items():
        flag = "--" + name.replace("_", "-")
        if flag not in actions or flag == "--config":
            settings = [known.removeprefix("--") for known in actions if known.startswith("--")]
            raise FileError(path, f"{quoted(name)} is no setting. {nearest(name, settings)}")
        if isinstance(value, dict):  # a table such as [set]; the command line's own entries come later, and win
            config_words += [f"{flag}={key}={item}" for key, item in value.items()]
        elif flag not in given_flags:
            config_words += _as_words(flag, value, is_switch=actions[flag].nargs == 0)
    return [*config_words, *words]


def _config_path(parser: argparse.ArgumentParser, words: list[str]) -> Path | None:
    finder = argparse.ArgumentParser(parser.prog, add_help=False, allow_abbrev=False)
    finder.add_argument("--config", type=Path)
    arguments, _ = finder.parse_known_args(words)
    return arguments.config


def _read_toml(path: Path) -> dict[str, Any]:
    toml = require("tomllib" if sys.version_info >= (3, 11) else "tomli")
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
        if len(data) > MAX_BYTES:
            raise ValueError("it is over 1 MiB")
        return toml.loads(data.decode(marked_encoding(data) or "utf-8"))
    except UnicodeError:
        raise FileError(path, "the text is not Unicode. Save it as UTF-8.") from None
    except (OSError, ValueError, RecursionError) as error:
        raise FileError(path, f"cannot be read as TOML: {error}.") from None


def _as_words(flag: str, value: object, is_switch: bool) -> list[str]:
    if is_switch and isinstance(value, bool):
        return [flag] if value else []
    if isinstance(value, list):
        return [f"{flag}={item}" for item in value]
    return [f"{flag}={value}"]
