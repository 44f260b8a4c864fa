"""The library as the toolchains of base stations' computers build it, and the stack that it needs."""

import re
import shutil
import zipfile
from pathlib import Path

import pytest

from celltide.runtime.starter import STARTER

HERE = Path(__file__).parent
NATIVE = HERE.parents[2] / "edge/native"
STATED_STACK = 1024 * int(re.search(r"(\d+) KiB of stack", (NATIVE / "include/celltide.h").read_text())[1])
LEAST_AARCH64_STACK = 128 * 1024  # glibc starts no smaller thread there

# For each toolchain: its compiler, what runs its programs, and an instruction set that must be found.
WITH_DOT_PRODUCT = "qemu-aarch64 -cpu cortex-a76"
TOOLCHAINS = {
    "yocto": ("aarch64-linux-gnu-gcc -mcpu=cortex-a53+crc+crypto -D_FORTIFY_SOURCE=2", WITH_DOT_PRODUCT, "neon-dot"),
    "clang": ("clang --target=aarch64-linux-gnu -fuse-ld=lld -D_FORTIFY_SOURCE=2", WITH_DOT_PRODUCT, "neon-dot"),
    "musl": ("musl-gcc", "", "portable"),
    "arm32": ("arm-linux-gnueabihf-gcc", "qemu-arm", "portable"),
}


@pytest.mark.parametrize("name", TOOLCHAINS)
def test_a_toolchain_builds_a_library_that_forecasts(run, tmp_path, name):
    compiler, emulator, isa = TOOLCHAINS[name]
    tools = [*compiler.split()[:1], *emulator.split()[:1]]
    if name == "clang":
        tools += ["ld.lld", "aarch64-linux-gnu-gcc"]  # the latter brings the C library
    for tool in tools:
        if not shutil.which(tool):
            pytest.skip(f"{tool} is not installed")
    lines = (NATIVE / "build.txt").read_text().splitlines()
    flags = [line for line in lines if line.startswith("-")]
    sources = [path for line in lines if line.startswith("src") for path in NATIVE.glob(line)]
    flags += ["-Wall", "-Wextra", "-Werror", "-static", "-pthread", f"-I{NATIVE}/include"]
    program = tmp_path / "small_thread"
    run(*compiler.split(), *flags, HERE / "small_thread.c", *sources, "-lm", "-o", program)

    stack = LEAST_AARCH64_STACK if "aarch64" in compiler else STATED_STACK
    assert isa in run(*emulator.split(), program, STARTER, stack).stdout.split()
    if isa == "neon-dot":
        assert run("qemu-aarch64", "-cpu", "cortex-a53", program, STARTER, stack).stdout.split() == ["neon", "portable"]


def test_an_older_gcc_is_refused_by_name(run):
    older = "-U__GNUC__", "-D__GNUC__=8"
    refusal = run("gcc", "-E", *older, f"-I{NATIVE}/include", NATIVE / "src/isa/portable.c", code=1)
    assert "needs GCC 9" in refusal.stderr


@pytest.fixture(scope="module")
def small_thread(installed, run, tmp_path_factory):
    (library,) = installed().rglob("libcelltide.a")
    program = tmp_path_factory.mktemp("stack") / "small_thread"
    run("gcc", "-pthread", f"-I{NATIVE}/include", HERE / "small_thread.c", library, "-lm", "-o", program)
    return program


def test_the_stated_stack_is_enough(small_thread, run, bundle):
    """The starter sorts, and a TGCN scores its windows. Those two steps take the most stack."""
    if "aarch64" in run("gcc", "-dumpmachine").stdout:
        pytest.skip("glibc starts no thread this small on aarch64")
    for path in (STARTER, bundle("tgcn")):
        assert "portable" in run(small_thread, path, STATED_STACK).stdout


@pytest.mark.parametrize(
    ("compression", "suffix", "refusal"),
    [
        (zipfile.ZIP_STORED, "", ""),
        (zipfile.ZIP_DEFLATED, "", "zipped again with compression"),
        (zipfile.ZIP_STORED, ".txt", "holds no manifest.json"),
    ],
)
def test_a_bundle_that_was_zipped_again(small_thread, run, tmp_path, compression, suffix, refusal):
    path = tmp_path / "again.ctide"
    with zipfile.ZipFile(STARTER) as original, zipfile.ZipFile(path, "w", compression) as again:
        for name in original.namelist():
            again.writestr(f"__MACOSX/starter/._{name}", b"attributes")
            again.writestr(f"starter/{name}{suffix}", original.read(name))
    assert refusal in run(small_thread, path, LEAST_AARCH64_STACK, code=1 if refusal else 0).stderr
