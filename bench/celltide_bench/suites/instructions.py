"""The instructions that one forecast takes on each instruction set, counted under QEMU. It stands in for an ARM box."""

import itertools
import os
import re
import subprocess
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from celltide.errors import CelltideError
from celltide_bench.native_build import edge_program
from celltide_bench.suites import Settings, Tables

# Each instruction set, with the architecture and the CPU that QEMU emulates for it.
CPUS = {"avx2": ("x86_64", "max"), "neon": ("aarch64", "cortex-a53"), "neon-dot": ("aarch64", "cortex-a76")}
_INSTRUCTION_LINE = re.compile(rb"0x\w+: +(?:[0-9a-f]{2,8} )+ +[a-z.]")  # an address, its bytes and a mnemonic
_CALLERS = (b"bench", b"time_calls", b"ct_replay_probe")  # a block of one of these means that ct_forecast has returned


def _count_last_forecast(log: Iterable[bytes]) -> Counter[str]:
    """The instructions of the last call of ct_forecast, by function. The first call is the probe's.

    QEMU lists a block's instructions under "IN:" when it first meets it, and logs a "Trace" whenever the block runs.
    """
    block_sizes: dict[int, int] = {}  # by address
    listed_block = None  # the address of the one that is being listed
    counts: Counter[str] = Counter()
    in_forecast = False
    for line in log:
        if line.startswith(b"Trace"):
            function = line.rpartition(b" ")[2].strip()
            if function == b"ct_forecast" and not in_forecast:
                counts.clear()
                in_forecast = True
            elif function in _CALLERS:
                in_forecast = False
            if in_forecast:
                address = int(line.split(b"/")[1], 16)
                counts[function.decode()] += block_sizes[address]
        elif line.startswith(b"IN:"):
            listed_block = None
        elif _INSTRUCTION_LINE.match(line):
            if listed_block is None:
                listed_block = int(line.split(b":")[0], 16)
                block_sizes[listed_block] = 0
            block_sizes[listed_block] += 1
    return counts


def _count(program: Path, isa: str, bundle: Path, cells: int, horizon: str | None) -> Counter[str]:
    arch, cpu = CPUS[isa]
    emulator = [f"qemu-{arch}", "-cpu", cpu, "-d", "in_asm,exec,nochain"]
    words = [*emulator, str(program), "bench", str(bundle), "--cells", str(cells), "--seconds", "0"]
    if horizon:
        words += ["--horizon", horizon]
    environment = os.environ | {"CELLTIDE_ISA": isa}
    with subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, env=environment) as process:
        counts = _count_last_forecast(process.stderr or ())
    if process.returncode or not counts:
        raise CelltideError(f"qemu-{arch} could not run celltide-edge.")
    return counts


def run(settings: Settings) -> Tables:
    programs = {arch: edge_program(settings.work, arch, symbols=True) for arch in ("x86_64", "aarch64")}
    rows = []
    for bundle, cells in itertools.product(settings.bundles, settings.cells or [12]):
        counts = {isa: _count(programs[arch], isa, bundle, cells, settings.horizon) for isa, (arch, _) in CPUS.items()}
        totals = {isa: by_function.total() for isa, by_function in counts.items()}
        largest = [f"{function} {count / totals['neon']:.0%}" for function, count in counts["neon"].most_common(4)]
        rows.append({"bundle": bundle.name, "cells": cells, **totals, "most_on_neon": ", ".join(largest)})
    return {"instructions": rows}
