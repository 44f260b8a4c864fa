"""--config: a TOML file whose keys are a command's flags."""

import argparse
import sys
from pathlib import Path

from celltide.data.readers.file_bytes import marked_encoding
from celltide.errors import FileError, nearest, quoted, require

MAX_BYTES = 1 << 20


def with_config(parser: argparse.ArgumentParser, words: list[str]) -> list[str]:
    """`words`, with the file's keys as flags where the command line does not give them."""
    finder = argparse.ArgumentParser(parser.prog, add_help=False, allow_abbrev=False)
    finder.add_argument("--config", type=Path)
    path = finder.parse_known_args(words)[0].config
    if path is None:
        return words
    toml = require("tomllib" if sys.version_info >= (3, 11) else "tomli")
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
        if len(data) > MAX_BYTES:
            raise ValueError("it is over 1 MiB")
        settings = toml.loads(data.decode(marked_encoding(data) or "utf-8"))
    except UnicodeError:
        raise FileError(path, "the text is not Unicode. Save it as UTF-8.") from None
    except (OSError, ValueError, RecursionError) as error:
        raise FileError(path, f"cannot be read as TOML: {error}.") from None
    known, given = parser._option_string_actions, {word.partition("=")[0] for word in words}
    flags = []
    for name, value in settings.items():
        flag = "--" + name.replace("_", "-")
        if flag not in known or flag == "--config":
            raise FileError(
                path, f"{quoted(name)} is no setting. {nearest(name, [f[2:] for f in known if f[1] == '-'])}"
            )
        if isinstance(value, dict):  # [set]: the command line's own come later, and win
            flags += [f"{flag}={inner}={item}" for inner, item in value.items()]
        elif flag in given:
            continue
        elif isinstance(value, bool) and known[flag].nargs == 0:
            flags += [flag] * value
        else:
            flags += [f"{flag}={item}" for item in (value if isinstance(value, list) else [value])]
    return [*flags, *words]
