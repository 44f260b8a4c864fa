"""Errors that a user can act on, and the wording that they share."""

import importlib
import logging
import os
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

log = logging.getLogger("celltide")

# The extra that installs each optional module.
EXTRAS = {
    "onnxruntime": "onnx",
    **dict.fromkeys(["tensorrt", "cuda"], "tensorrt"),
    **dict.fromkeys(["falcon", "waitress", "prometheus_client", "cryptography"], "serve"),
    **dict.fromkeys(["torch", "onnx", "safetensors", "tqdm", "pyarrow", "python_calamine", "openpyxl"], "train"),
    **dict.fromkeys(["sklearn", "matplotlib", "tomli"], "train"),
    **dict.fromkeys(["pandas", "lightgbm", "neuralforecast", "openvino", "MNN", "ncnn"], "peers"),
}
NO_TELEMETRY = {"ORT_DISABLE_TELEMETRY": "1", "OPENVINO_TELEMETRY_OPTOUT": "1", "RAY_USAGE_STATS_ENABLED": "0"}

_LONGEST_QUOTE = 120  # characters
_MOST_LISTED = 8
_MOST_SUGGESTED = 5
_LIKELY_TYPO = 0.7  # the similarity, by difflib's ratio, from which a keyword is offered alone


class CelltideError(ValueError):
    """Bad usage or input. The command line prints it and exits with 2."""


class FileError(CelltideError):
    """A fault in one file. The message begins with the file's path, and the line if it is known."""

    def __init__(self, path: Path | str, problem: str, line: int | None = None) -> None:
        place = f"{path}:{line}" if line else path
        super().__init__(f"{place}: {problem}")
        self.path = Path(path)

    def __reduce__(self) -> tuple[Any, ...]:
        """Unpickles without calling `__init__`, whose arguments are not kept. A process pool sends errors so."""
        return type(self).__new__, (type(self), *self.args), vars(self)


def missing_extra(error: ModuleNotFoundError) -> CelltideError | None:
    """What to tell a user whose install lacks the module, if an extra brings it."""
    module = (error.name or "").partition(".")[0]
    if module not in EXTRAS:
        return None
    extra = EXTRAS[module]
    return CelltideError(f"this needs {module}. Install the '{extra}' extra: pip install '.[{extra}]' in the source.")


def opt_out_of_telemetry() -> None:
    """Turns the optional libraries' telemetry off, unless the user chose otherwise. Call it before importing them."""
    for name, value in NO_TELEMETRY.items():
        os.environ.setdefault(name, value)


def require(module: str) -> Any:
    """Imports a module that an extra brings. If it is missing, the error says which extra to install."""
    opt_out_of_telemetry()
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise missing_extra(error) or error from None


def quoted(text: str) -> str:
    """A user's text in quotes, with control characters escaped, and cut short if it is long."""
    if len(text) > _LONGEST_QUOTE:
        text = text[: _LONGEST_QUOTE - len("...")] + "..."
    return repr(text)


def listed(names: Iterable[str], most: int = _MOST_LISTED) -> str:
    """The first `most` names in quotes, and how many more there are."""
    all_names = list(names)
    text = ", ".join(map(quoted, all_names[:most]))
    if len(all_names) > most:
        text += f" and {len(all_names) - most:,} more"
    return text


def nearest(name: str, known: Collection[str]) -> str:
    """A sentence that offers the known names closest to a wrong one. A few known names are all listed."""
    if not known:
        return "There is none."
    if len(known) <= _MOST_LISTED:
        return f"There is: {listed(sorted(known))}."
    return f"The nearest are {listed(_closest(name, known, _MOST_SUGGESTED, least_similarity=0))}."


def _closest(name: str, known: Collection[str], count: int, least_similarity: float) -> list[str]:
    """Up to `count` known names, the most similar first. Case does not count."""
    import difflib

    spellings = {option.casefold(): option for option in known}
    closest = difflib.get_close_matches(name.casefold(), spellings, n=count, cutoff=least_similarity)
    return [spellings[option] for option in closest]


def refuse_unknown(keywords: Collection[str], known: Collection[str]) -> None:
    """Raises an error for the first of `keywords`, which are wrong ones, and suggests what was meant."""
    for name in keywords:
        likely = _closest(name, known, 1, _LIKELY_TYPO)
        advice = f"Did you mean {quoted(likely[0])}?" if likely else nearest(name, known)
        raise CelltideError(f"there is no keyword {quoted(name)}. {advice}")


def as_path(given: object, name: str) -> Path:
    """The argument called `name` as a Path. Anything but text or a path is an error."""
    if not isinstance(given, str | os.PathLike):
        raise CelltideError(f"{name} is a path, not {type(given).__name__}.")
    return Path(given)
