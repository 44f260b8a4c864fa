"""Copies tensorrt-stubs to build/stubs for mypy, with the few signatures that are not valid Python made open."""

import ast
import re
from importlib.metadata import distribution
from pathlib import Path


def mended(line: str) -> str:
    if not (signature := re.match(r"\s*def \w+", line)):
        return line
    try:
        ast.parse(f"{line.strip()} ...")
    except SyntaxError:
        return f"{signature[0]}(*args, **kwargs):"
    return line


for file in distribution("tensorrt-stubs").files or ():
    if file.suffix == ".pyi":
        copy = Path("build/stubs", file)
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_text("\n".join(map(mended, file.read_text().splitlines())))
