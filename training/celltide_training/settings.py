"""Settings of a training run, and how text becomes a model's settings."""

import contextlib
import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from celltide.errors import CelltideError, nearest, quoted

T = TypeVar("T")
# The least and the most of each setting of a run. Where the least is an int, the setting is a whole number.
RANGES: dict[str, tuple[float, float]] = {
    "seed": (0, 2**31),
    "steps": (1, 10**8),
    "batch": (2, 65536),
    "learning_rate": (1e-7, 1),
    "minutes": (0.001, 1e9),
    "validation": (0.01, 0.5),
    "last_pass": (0.0, 1),
}
_SWITCH_WORDS = {"true": True, "on": True, "1": True, "false": False, "off": False, "0": False}


@dataclass(frozen=True)
class Training:
    """The settings of a run. Where a field is None, the model's own default holds."""

    seed: int = 0
    steps: int | None = None
    batch: int = 256  # windows in a step
    learning_rate: float | None = None
    minutes: float | None = None  # a cap on the time
    validation: float = 0.15  # the share of the time span, from its end
    last_pass: float = 0.15  # steps over all the data, validation days too, as a share of `steps`
    augment: bool = True

    def __post_init__(self) -> None:
        for name, (low, high) in RANGES.items():
            value = getattr(self, name)
            if value is None:
                continue
            number_type = int if isinstance(low, int) else int | float
            if not isinstance(value, number_type) or not low <= value <= high:
                raise CelltideError(f"{name} must be from {low:g} to {high:g}, not {value!r}.")


def number(default: T, low: float, high: float) -> T:
    """Declares a model's setting that is a number from `low` to `high`, of its default's type."""
    return dataclasses.field(default=default, metadata={"range": (low, high)})


def choice(*options: str) -> str:
    """Declares a model's setting that is one of some words. The first is the default."""
    return dataclasses.field(default=options[0], metadata={"options": options})


def _parse_number(field: dataclasses.Field[Any], text: str) -> object:
    number_type: Any = type(field.default)
    low, high = field.metadata.get("range", (-math.inf, math.inf))
    with contextlib.suppress(ValueError):
        value = number_type(text)
        if low <= value <= high:
            return value
    raise CelltideError(f"{field.name} must be {number_type.__name__} from {low:g} to {high:g}, not {quoted(text)}.")


def _parse_setting(field: dataclasses.Field[Any], text: str) -> object:
    """The value that the text stands for, in the type of the setting's default."""
    setting_type = type(field.default)
    options = field.metadata.get("options")
    if setting_type in (int, float):
        return _parse_number(field, text)
    if setting_type is bool and text.lower() in _SWITCH_WORDS:
        return _SWITCH_WORDS[text.lower()]
    if setting_type is str and (options is None or text in options):
        return text
    allowed = " or ".join(options or ("true", "false"))
    raise CelltideError(f"{field.name} must be {allowed}, not {quoted(text)}.")


def parse_settings(kind: type[T], model: str, given: Mapping[str, object]) -> T:
    """Builds the dataclass `kind` from values or their texts. `model` is the name that errors use."""
    fields = {field.name: field for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    for name in given:
        if name not in fields:
            raise CelltideError(f"{model} has no setting {quoted(name)}. {nearest(name, fields)}")
    return kind(**{name: _parse_setting(fields[name], str(value)) for name, value in given.items()})
