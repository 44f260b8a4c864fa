"""libcelltide as it is installed, and under the sanitizers."""

import math
import os
import re
import zlib
from pathlib import Path

import pytest

from celltide.runtime.starter import STARTER
from celltide_export.forms import Forms
from celltide_training.checkpoint import Checkpoint
from making import saved

EXAMPLE = Path(__file__).parents[3] / "edge/native/example"
FUZZ_SECONDS = int(os.environ.get("CELLTIDE_FUZZ_SECONDS", 60))


@pytest.mark.parametrize("way", ["find_package", "pkg-config", "static"])
def test_the_example_builds_against_the_install(installed, run, tmp_path, way):
    prefix = installed()
    (found,) = prefix.rglob("celltide.pc")
    if way == "find_package":
        run("cmake", "-S", EXAMPLE, "-B", tmp_path, f"-DCMAKE_PREFIX_PATH={prefix}")
        run("cmake", "--build", tmp_path)
    else:
        static = ["--static"] * (way == "static")
        flags = run("pkg-config", "--cflags", "--libs", *static, found).stdout.split()
        strict = "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"
        run("gcc", *strict, *static, EXAMPLE / "example.c", *flags, "-o", tmp_path / "example")
    lines = run(tmp_path / "example", STARTER, env={"LD_LIBRARY_PATH": str(found.parents[1])}).stdout.splitlines()
    assert [int(line.split()[0]) for line in lines] == pytest.approx([20] * 3 + [100] * 3, abs=3)


def test_the_docs_show_the_example_as_it_is():
    assert (EXAMPLE / "example.c").read_text() in (EXAMPLE.parents[2] / "docs/c.md").read_text()


def test_it_exports_the_header_and_nothing_else(installed, run, tmp_path):
    (library,), header = installed().rglob("libcelltide.so"), installed() / "include/celltide.h"
    exported = {line.split()[-1] for line in run("nm", "-D", "--defined-only", library).stdout.splitlines()}
    assert exported == set(re.findall(r"^CT_API .*?(ct_\w+)\(", header.read_text(), re.MULTILINE))
    needs = re.findall(r"(NEEDED|SONAME).*\[(\S+)\]", run("readelf", "-d", library).stdout)
    assert set(needs) == {("NEEDED", "libm.so.6"), ("NEEDED", "libc.so.6"), ("SONAME", "libcelltide.so.0")}
    symbols = run("nm", "--defined-only", library.with_suffix(".a")).stdout
    assert not re.findall(r" [bBC] (\w+)", symbols), "global state"
    assert all(name.startswith("ct_") for name in re.findall(r" [TDR] (\w+)", symbols))
    run("clang", "-x", "c++", "-fsyntax-only", "-Wall", "-Wextra", "-Werror", header)


def test_threads_share_a_model_and_a_forecast_does_not_allocate(sanitized, run, bundle):
    program = sanitized("threads", "-fsanitize=thread", "-Wl,--wrap=malloc,--wrap=calloc,--wrap=aligned_alloc")
    for path in (STARTER, bundle("tdanet")):
        run("setarch", "--addr-no-randomize", program, path)  # the sanitizer cannot map its memory on some kernels


def seed_plans(checkpoint):
    """Their probes allow any error, so that a mutant goes on to forecast."""
    for name in ("auto", "tdanet", "fmlp", "gtcn", "tgcn", "amf-stgcn"):
        saved_one = Checkpoint.load(checkpoint(name))
        forms = Forms(saved_one.network(), saved_one.manifest, None, saved_one.graph)
        zoned = saved_one.manifest.with_task(timezone="Europe/Rome")
        yield name, forms.plan_bytes(zoned, forms.plan.layers, "int8", math.inf)


def deflated(text, **settings):
    """An input for the fuzzer's inflate: its letter, the text's size, and the stream."""
    packer = zlib.compressobj(wbits=-zlib.MAX_WBITS, **settings)
    return b"D" + len(text).to_bytes(2, "little") + packer.compress(text) + packer.flush()


def test_fuzzing_finds_no_fault_in_a_parser(sanitized, run, checkpoint, data, tmp_path):
    program = sanitized("fuzz", "-fsanitize=fuzzer,address,undefined", "-fno-sanitize-recover=all")
    stored = Path(__file__).parents[2] / "formats"
    lines = data.read_text().splitlines(True)
    manifest = rb'{"scores": {"gap_when": [1]}, "kpi": "a\"b", "gap_when": ["down", "v\u00fdpadek<1"]}'
    seeds = {
        "plans": dict(seed_plans(checkpoint)),
        "bundles": {version: (stored / version / "model.ctide").read_bytes() for version in ("v1", "v2")},
        "tables": {
            "plain": "".join(lines[:40]),
            "quoted": 'time,cell,"a,b",PRB %\r\n2026-01-05 00:00,"\'=x""",1e3,\r\n',
        },
        "states": {"v1": (stored / "v1/monitor.state").read_bytes()},
        "manifests": {
            "plain": manifest,
            "stored": deflated(manifest, level=0),
            "fixed": deflated(manifest, strategy=zlib.Z_FIXED),
            "dynamic": deflated("".join(lines[:40]).encode()),
        },
    }
    environment = os.environ | {"CELLTIDE_FUZZ_STARTER": str(STARTER)}
    for (kind, files), part in zip(seeds.items(), (0.5, 0.1, 0.15, 0.2, 0.05), strict=True):
        (tmp_path / kind).mkdir()
        for name, content in files.items():
            saved(tmp_path / kind / name, content)
        limits = (
            f"-max_total_time={math.ceil(part * FUZZ_SECONDS)}",
            "-timeout=120",
            "-malloc_limit_mb=4096",
            "-rss_limit_mb=4096",
        )
        done = run("setarch", "--addr-no-randomize", program, "-seed=1", *limits, kind, cwd=tmp_path, env=environment)
        runs = int(re.search(r"Done (\d+) runs", done.stderr)[1])
        print(f"{kind}: {runs:,} runs")
        assert runs > 50
