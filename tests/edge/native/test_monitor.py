"""The library's monitor, through the checks of monitor_checks.c and the second example."""

import re
from pathlib import Path

import pytest

from celltide.runtime.starter import STARTER

CHECKS = Path(__file__).with_name("monitor_checks.c")
EXAMPLE = Path(__file__).parents[3] / "edge/native/example/monitor.c"


@pytest.fixture(scope="module")
def compiled(installed, run, once):
    def program(source, *flags):
        (library,) = installed().rglob("libcelltide.a")
        words = "gcc", "-O1", "-Wall", "-Wextra", "-Werror", *flags, f"-I{installed()}/include", source, library, "-lm"
        return once(f"program-{source.stem}", lambda path: run(*words, "-o", path))

    return program


@pytest.mark.parametrize("check", re.findall(r"^static void check_(\w+)", CHECKS.read_text(), re.MULTILINE))
def test_a_monitor(compiled, run, check):
    run(compiled(CHECKS), check, STARTER)


def test_the_example_finds_the_night_and_the_outage(compiled, run):
    sleeper, down, *spells = run(compiled(EXAMPLE, "-std=c99", "-pedantic"), STARTER).stdout.splitlines()
    start, hours = map(int, re.fullmatch(r"North may sleep in (\d+) hours, for (\d+)", sleeper).groups())
    assert 7 <= start < start + hours <= 11
    assert down == "South stays awake: down"
    assert spells == ["South: a drop of 3 hours"]
