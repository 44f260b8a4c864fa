"""A command's start is mostly imports, so each imports only what it uses."""

import subprocess
import sys

LISTS_NEW_MODULES = """
import sys, numpy
before = set(sys.modules)
from celltide.cli import main
assert main() == 0
print(*set(sys.modules) - before)
"""

NOT_FOR_A_FORECAST = (
    "celltide.api.scoring",
    "celltide.commands.idle",
    "celltide.data.graph",
    "celltide.data.readers.formats.counter_files",
    "celltide.data.readers.formats.frame",
    "celltide.data.readers.side_tables",
    "celltide.decisions.imbalance",
    "celltide.decisions.sleep",
    "celltide.decisions.unusual",
    "celltide.evaluation",
    "celltide.runtime.engines.onnx_engine",
    "celltide.runtime.graph_model",
    "celltide.service",
    "concurrent",
    "difflib",
    "importlib.metadata",
    "numpy.ma",
    "numpy.random",
    "numpy.typing",
    "tempfile",
    "xml",
    "zoneinfo",
)


def printed(program, *words):
    words = [sys.executable, "-c", program, *map(str, words)]
    return subprocess.run(words, capture_output=True, text=True, check=True).stdout.split()


def test_forecast_imports_only_what_it_uses(data, tmp_path):
    imported = printed(LISTS_NEW_MODULES, "forecast", data, "--out", tmp_path / "forecast.csv")
    assert "celltide.api.forecasting" in imported
    assert set(imported) & set(NOT_FOR_A_FORECAST) == set()
    packages = {name.partition(".")[0] for name in imported}
    assert packages - sys.stdlib_module_names <= {"celltide", "numpy"}


def test_importing_the_package_imports_no_function():
    imported = printed("import sys, celltide; print(*sys.modules)")
    assert "numpy" not in imported
    assert printed("import celltide; print(celltide.runtime.bundle.Bundle.__name__)") == ["Bundle"]


def test_tdc_of_an_array_imports_no_reader():
    assert "celltide.data.readers" not in printed("import sys, celltide; celltide.tdc([1, 2]); print(*sys.modules)")


def test_the_copy_of_standard_input_is_removed_at_the_exit(data, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    words = [sys.executable, "-m", "celltide", "forecast", "-"]
    subprocess.run(words, input=data.read_bytes(), capture_output=True, check=True)
    assert not list(tmp_path.iterdir())
