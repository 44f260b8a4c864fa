"""Errors that a user can act on, and the wording that they share."""

import importlib
import logging
import os
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

log = logging.getLogger("celltide")

EXTRAS = {
    "onnxruntime": "onnx",
    **dict.fromkeys(["tensorrt", "cuda"], "tensorrt"),
    **dict.fromkeys(["falcon", "waitress", "prometheus_client"], "serve"),
    **dict.fromkeys(["torch", "onnx", "safetensors", "tqdm", "pyarrow", "python_calamine", "openpyxl"], "train"),
    **dict.fromkeys(["sklearn", "matplotlib", "tomli"], "train"),
    **dict.fromkeys(["pandas", "lightgbm", "neuralforecast", "openvino", "MNN", "ncnn"], "peers"),
}
NO_TELEMETRY = {"ORT_DISABLE_TELEMETRY": "1", "OPENVINO_TELEMETRY_OPTOUT": "1", "RAY_USAGE_STATS_ENABLED": "0"}


class CelltideError(ValueError):
    """Bad usage or input. The command line prints it and exits with 2."""


class FileError(CelltideError):
    """A fault that lies in one file."""

    def __init__(self, path: Path | str, problem: str, line: int | None = None) -> None:
        super().__init__(f"{path}:{line}: {problem}" if line else f"{path}: {problem}")
        self.path = Path(path)


def missing_extra(error: ModuleNotFoundError) -> CelltideError | None:
    """What to tell a user whose install lacks the module, if an extra brings it."""
    module = (error.name or "").partition(".")[0]
    if module not in EXTRAS:
        return None
    extra = EXTRAS[module]
    return CelltideError(f"this needs {module}. Install the '{extra}' extra: pip install '.[{extra}]' in the source.")


def opt_out_of_telemetry() -> None:
    """These libraries read their switches when they are imported. A user's own setting stands."""
    for name, value in NO_TELEMETRY.items():
        os.environ.setdefault(name, value)


def require(module: str) -> Any:
    """Imports a module that an extra brings."""
    opt_out_of_telemetry()
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise missing_extra(error) or error from None


def quoted(text: str) -> str:
    return repr(text if len(text) <= 120 else text[:117] + "...")


def listed(names: Iterable[str], most: int = 8) -> str:
    every = list(names)
    more = f" and {len(every) - most:,} more" if len(every) > most else ""
    return ", ".join(map(quoted, every[:most])) + more


def nearest(name: str, known: Collection[str]) -> str:
    """A sentence that offers the known names closest to a wrong one."""
    import difflib

    if len(known) <= 8:
        return f"There is: {listed(sorted(known))}." if known else "There is none."
    by_case = {option.casefold(): option for option in known}
    close = difflib.get_close_matches(name.casefold(), by_case, n=5, cutoff=0)
    return f"The nearest are {listed(by_case[option] for option in close)}."


def refuse_unknown(keywords: Collection[str], known: Collection[str]) -> None:
    for name in keywords:
        raise CelltideError(f"there is no keyword {quoted(name)}. {nearest(name, known)}")


def as_path(given: object, name: str) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise CelltideError(f"{name} is a path, not {type(given).__name__}.")
    return Path(given)
