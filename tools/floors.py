"""Prints a pin for the oldest version that pyproject.toml allows of each library that users install."""

import sys
from pathlib import Path

from packaging.requirements import Requirement

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

EXTRAS = ("onnx", "serve", "train")
# The tests need pandas, and the pinned one refuses the oldest numpy.
FOR_THE_TESTS = "pandas<3"
# A second PyTorch would take gigabytes, so the pinned one is shared.
SHARED = "torch"
# The oldest onnxruntime refuses numpy 1.24.0 and 1.24.1.
NEAREST_THAT_FITS = {"numpy==1.24": "numpy==1.24.2"}


def declared_requirements() -> list[Requirement]:
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    lines = list(project["dependencies"])
    for extra in EXTRAS:
        lines += extras[extra]
    return [Requirement(line) for line in lines]


def floor_pins() -> set[str]:
    pins = set()
    for requirement in declared_requirements():
        if requirement.name == SHARED:
            continue
        for bound in requirement.specifier:
            if bound.operator == ">=":
                pin = f"{requirement.name}=={bound.version}"
                pins.add(NEAREST_THAT_FITS.get(pin, pin))
    return pins


if __name__ == "__main__":
    print("\n".join([*sorted(floor_pins()), FOR_THE_TESTS]))
