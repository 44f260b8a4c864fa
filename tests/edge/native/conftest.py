import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[3]
STRICT = "-Wall -Wextra -Werror"


@pytest.fixture(scope="session")
def run():
    def checked(*words, code=0, **process):
        if not shutil.which(words[0]):
            pytest.skip(f"{words[0]} is not installed")
        done = subprocess.run(list(map(str, words)), capture_output=True, text=True, errors="replace", **process)
        assert done.returncode == code, done.stdout[-2000:] + done.stderr[-4000:]
        return done

    return checked


@pytest.fixture(scope="session")
def installed(once, run):
    """The prefix of a CMake install, for this machine or for another."""

    def built(arch="native"):
        def make(prefix):
            build, flags = f"{prefix}-build", [f"-DCMAKE_C_FLAGS={STRICT}", "-DCELLTIDE_STATIC_PROGRAM=ON"]
            if arch != "native":
                run(f"{arch}-linux-gnu-gcc", "--version")
                flags.append(f"-DCMAKE_TOOLCHAIN_FILE={ROOT}/edge/native/{arch}.cmake")
            run("cmake", "-S", ROOT, "-B", build, *flags)
            run("cmake", "--build", build)
            run("cmake", "--install", build, "--prefix", prefix)

        return once(f"install-{arch}", make)

    return built


@pytest.fixture(scope="session")
def sanitized(once, run):
    """A program of this folder, with the core and the text parsers."""

    def built(name, *flags):
        native = ROOT / "edge/native"
        lines = [line for line in (native / "build.txt").read_text().splitlines() if line and line[0] != "#"]
        patterns = [*(line for line in lines if line[0] != "-"), "text/*.c", "cli/*.c", "cli/watch/*.c"]
        sources = [Path(__file__).with_name(f"{name}.c"), *(path for own in patterns for path in native.glob(own))]
        usual = [*(line for line in lines if line[0] == "-" and line != "-fwrapv"), "-O1", "-g", f"-I{native}/include"]
        usual.append("-DCT_NO_UNROLLING")
        sources = [path for path in sources if path != native / "cli/main.c"]
        return once(name, lambda to: run("clang", *usual, *STRICT.split(), *flags, *sources, "-lm", "-o", to))

    return built
