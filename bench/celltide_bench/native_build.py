"""Builds celltide-edge from the source tree, for the benchmarks of the C library."""

import shutil
import subprocess
from pathlib import Path

from celltide.errors import CelltideError

ROOT = Path(__file__).parents[2]


def _cmake(*words: object) -> None:
    done = subprocess.run(["cmake", *map(str, words)], capture_output=True, text=True, check=False)
    if done.returncode:
        raise CelltideError(f"cmake failed: {done.stderr[-500:]}")


def edge_program(work: Path, arch: str | None = None, symbols: bool = False) -> Path:
    """Builds the program statically, as `make dist` does, for this machine unless `arch` names another.

    With `symbols`, it keeps the names of its functions.
    """
    if not (ROOT / "CMakeLists.txt").exists() or not shutil.which("cmake"):
        raise CelltideError("this suite needs celltide's source tree, and cmake.")
    name = f"edge-{arch or 'native'}"
    folder = work / (f"{name}-symbols" if symbols else name)
    flags = ["-DCMAKE_EXE_LINKER_FLAGS=-static" if symbols else "-DCELLTIDE_STATIC_PROGRAM=ON"]
    if arch:
        flags += ["-DCMAKE_SYSTEM_NAME=Linux", f"-DCMAKE_C_COMPILER={arch}-linux-gnu-gcc"]
    _cmake("-S", ROOT, "-B", folder, *flags)
    _cmake("--build", folder, "--target", "celltide-edge")
    return folder / "celltide-edge"
