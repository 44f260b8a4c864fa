"""Builds the C core. Everything else about the package is in pyproject.toml."""

from pathlib import Path

import numpy
from setuptools import Extension, setup

NATIVE = Path("edge/native")

setup(
    ext_modules=[
        Extension(
            "celltide._native",
            sources=sorted(map(str, NATIVE.rglob("*.c"))),
            depends=sorted(map(str, NATIVE.rglob("*.h"))),
            include_dirs=[numpy.get_include()],
            libraries=["m"],
            define_macros=[("Py_LIMITED_API", "0x030A0000")],
            py_limited_api=True,
            # With no contraction the source alone decides where a multiply-add is fused,
            # so a row gives the same bits in every block shape.
            extra_compile_args=[
                *("-std=gnu11", "-O2", "-g0", "-ffp-contract=off", "-fno-math-errno"),
                *("-fwrapv", "-fno-strict-aliasing", "-fvisibility=hidden"),
            ],
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp310"}},
)
