"""Every module-level name of a release still imports, and still takes the arguments that it took.

Each list beside this file is frozen, and named for its release's commit. A line is `module.NAME` for a value, and
`module.name(parameters)` for a function or a class. `exceptions.tsv` has those that could not be kept, each with why.
"""

import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

LISTS = sorted(Path(__file__).parent.glob("*.txt"))
EXCEPTIONS = dict(line.split("\t") for line in Path(__file__).with_name("exceptions.tsv").read_text().splitlines())


def fault_of(line):
    """What a program that uses this name would meet today, or None."""
    path, bracket, parameters = line.rstrip(")").partition("(")
    module, _, name = path.rpartition(".")
    try:
        value = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError) as error:
        return f"{line}: {error}"
    if not bracket:
        return None
    if not callable(value):
        return f"{line}: it cannot be called"
    if not parameters:
        return None
    taken = inspect.signature(value).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in taken.values()):
        return None
    lost = [parameter for parameter in parameters.split(",") if parameter not in taken]
    return f"{line}: it no longer takes {lost}" if lost else None


@pytest.mark.parametrize("frozen", LISTS, ids=lambda path: path.stem)
def test_every_released_name_holds(frozen):
    lines = [line for line in frozen.read_text().split() if line.partition("(")[0] not in EXCEPTIONS]
    faults = [fault for fault in map(fault_of, lines) if fault]
    assert not faults, "\n".join(faults)


def test_a_name_that_never_was_is_not_found():
    assert "no attribute" in fault_of("celltide.bundle.nothing")
    assert "no attribute" in fault_of("celltide.readers.nothing")
    assert "No module" in fault_of("celltide.readers.nothing.name")
    assert "no longer takes" in fault_of("celltide.loading.load(nothing)")


@pytest.mark.parametrize(
    "program",
    [
        "import celltide_export.wrap",
        "from celltide_training.descent import Descent",
        "import celltide; celltide.bundle.Bundle; celltide.readers.stamps",
        "import celltide.data.readers as readers; readers.stamps",
        "from celltide.readers import assemble; assemble.Assembler",
    ],
)
def test_an_old_path_may_be_a_programs_first_import(program):
    subprocess.run([sys.executable, "-c", program], check=True)


def test_an_old_path_gives_the_same_class_as_the_new():
    from celltide.readers.assemble import Assembler as Old

    from celltide.data.readers.assemble.assembler import Assembler

    assert Old is Assembler


def test_the_first_releases_json_rows_give_the_same_text():
    from celltide.data.columns import Coded
    from celltide.service.json_rows import Rows

    columns = {"cell": Coded(["a", "b", "c"], np.array([0, 0, 1])), "x": np.array([1, np.nan, 2.5], np.float32)}
    rows = Rows(columns, ends=np.array([5, 10, 5]), more=[',"m":1', ',"m":2', ""])
    of_a = b'{"cell":"a","x":1,"m":1,"expired":true},{"cell":"a","x":null,"m":1,"expired":false}'
    of_b = b'{"cell":"b","x":2.5,"m":2,"expired":true}'
    assert list(rows.at(7, None)) == [of_a, of_b]
    assert list(rows.at(7, ["b", "c", "b"])) == [of_b]
