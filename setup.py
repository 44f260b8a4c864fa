"""Builds the C core, and reads the version from its header. Everything else about the package is in pyproject.toml."""

import re
import sysconfig
from pathlib import Path

import numpy
from setuptools import Extension, setup

NATIVE = Path("edge/native")
BINDING_PATTERNS = ["text/*.c", "python/*.c"]


def version() -> str:
    header = (NATIVE / "include/celltide.h").read_text(encoding="utf-8")
    return re.findall(r'^#define CT_VERSION_STRING "(.+)"', header, re.MULTILINE)[0]


def core_extension() -> Extension:
    """Describes celltide._native. A line of build.txt is a comment, a compiler flag or a pattern of source files."""
    lines = (NATIVE / "build.txt").read_text(encoding="utf-8").splitlines()
    flags = [line for line in lines if line.startswith("-")]
    patterns = [line for line in lines if line and not line.startswith(("-", "#"))]
    sources: list[Path] = []
    for pattern in patterns + BINDING_PATTERNS:
        sources += NATIVE.glob(pattern)
    return Extension(
        "celltide._native",
        sources=sorted(map(str, sources)),
        depends=sorted(map(str, NATIVE.rglob("*.h"))),
        include_dirs=[str(NATIVE / "include"), numpy.get_include()],
        libraries=["m"],
        define_macros=[("Py_LIMITED_API", "0x030A0000"), ("CT_API", "")],
        py_limited_api=True,
        extra_compile_args=[*flags, "-g0"],
    )


# The binding uses the stable ABI, which such a Python lacks, and relies on the GIL to guard a model's workspaces.
if sysconfig.get_config_var("Py_GIL_DISABLED"):
    raise SystemExit("celltide does not support free-threaded Python. Install it with a standard build of Python.")

setup(version=version(), ext_modules=[core_extension()], options={"bdist_wheel": {"py_limited_api": "cp310"}})
