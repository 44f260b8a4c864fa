"""The library as `help`, a type checker and the manual show it."""

import doctest
import inspect
import os
import pickle
import pydoc
import re
import shutil
import subprocess
import sys
import typing
from pathlib import Path

import pytest

import celltide
from celltide.api.keywords import ReadingKeywords
from celltide.api.results import Evaluation
from celltide.api.wording import in_keywords
from celltide.data.readers.options import FLAGS
from celltide.errors import FileError
from making import SPLIT

ROOT = Path(__file__).parents[3]
MANUAL = (ROOT / "docs" / "python.md").read_text()
EXPORT_PAGE = (ROOT / "docs" / "export.md").read_text()
FUNCTIONS = [name for name in celltide.__all__ if name.islower()]


@pytest.fixture
def folder(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(data, "kpis.csv")


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_types_and_explains_each_parameter(name):
    function = getattr(celltide, name)
    parameters = list(inspect.signature(function).parameters)
    assert re.findall(r"^    \*{0,2}(\w+): ", inspect.getdoc(function).split("Returns:")[0], re.MULTILINE) == parameters
    assert list(typing.get_type_hints(function, {**inspect.unwrap(function).__globals__, "Figure": object})) == [
        *parameters,
        "return",
    ]
    assert f">>> celltide.{name}(" in function.__doc__ or f"= celltide.{name}(" in function.__doc__
    assert f"| `{name}(" in MANUAL


def test_the_shared_keywords_are_the_reading_flags_and_are_explained():
    assert set(ReadingKeywords.__annotations__) == set(FLAGS)
    assert all(f" {name}: " in celltide.Keywords.__doc__ for name in celltide.Keywords.__annotations__)


def test_help_lists_the_functions():
    text = pydoc.render_doc(celltide, renderer=pydoc.plaintext)
    assert all(f"\n    {name}(" in text for name in FUNCTIONS)


def test_the_examples_of_the_docstrings_run(folder, bundle, checkpoint):
    shutil.copy(bundle("mlp"), "city.ctide")
    runner = doctest.DocTestRunner()
    for name in sorted(FUNCTIONS, key=lambda name: name == "export"):  # which needs the checkpoint of `train`
        text = getattr(celltide, name).__doc__
        runner.run(doctest.DocTestParser().get_doctest(text, {"celltide": celltide}, name, None, 0))
    assert runner.failures == 0
    assert runner.tries >= len(FUNCTIONS)


def test_the_examples_of_the_manual_run(folder, monkeypatch):
    train = celltide.train
    monkeypatch.setattr(celltide, "train", lambda *arguments, **keywords: train(*arguments, steps=5, **keywords))
    names = {"__name__": "manual"}
    for example in re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL):
        exec(example, names)
    assert len(names["week"]) == 12 * 168
    assert all(Path(name).is_file() for name in ("site.png", "city.ctide"))
    own_class = re.search(r"```python\n(from torch import nn\n+class Recent.*?)```", EXPORT_PAGE, re.DOTALL)
    exec(own_class[1], names)
    assert Path("recent.ctide").is_file()


@pytest.mark.parametrize("keywords", [{}, {"idle_below": 25}])
def test_every_key_of_evaluate_is_typed_and_in_the_manual(data, keywords):
    scores = celltide.evaluate(data, since="2026-01-22", **keywords)
    assert set(scores) <= set(Evaluation.__annotations__)
    model_scores = [name.removeprefix("window_").replace("flag_", "peak_") for name in scores["model"]]
    assert [name for name in (*scores, *model_scores) if f"`{name}`" not in MANUAL] == []


USERS_PROGRAM = """\
import celltide
celltide.forecast("kpis.csv", horizon="1d", step="1h", threads=2, quantiles=[0.9], above={"A": 5})
nmae: float = celltide.evaluate(celltide.read(["a.csv"]), celltide.load(step="1h"), since="2026-01-20")["model"]["nmae"]
celltide.forecast("kpis.csv", horizn=2)
celltide.forecast("kpis.csv", threads="two")
celltide.read("kpis.csv", engine="native")
celltide.compare("kpis.csv", "a", "b", since="2026-01-20")["wrse"]
celltide.forcast("kpis.csv")
"""


def test_mypy_catches_a_users_mistakes(tmp_path):
    (tmp_path / "user.py").write_text(USERS_PROGRAM)
    environment = os.environ | {"MYPYPATH": str(ROOT / "edge"), "PYTHONPATH": ""}
    quickly = "--no-site-packages", "--ignore-missing-imports", "--follow-imports=silent", "--cache-dir=/dev/null"
    words = [sys.executable, "-m", "mypy", "--python-version", "3.10", *quickly, "user.py"]
    report = subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True, text=True).stdout
    assert re.findall(r"^user.py:(\d+): error", report, re.MULTILINE) == ["4", "5", "6", "7", "8"], report
    assert 'did you mean "horizon"' in report


@pytest.mark.parametrize(
    ("call", "suggestion"),
    [
        (lambda: celltide.forecast("none.csv", horizn=2), "horizon"),
        (lambda: celltide.forecast("none.csv", time_zone="UTC"), "timezone"),
        (lambda: celltide.imbalances("none.csv", neighbor_share=0.2), "neighbour_share"),
        (lambda: celltide.train("none.csv", "m.ckpt", learningrate=1), "learning_rate"),
        (lambda: celltide.load(step="1h", thread=2), "threads"),
    ],
)
def test_a_wrong_keyword_gets_the_right_one(call, suggestion):
    with pytest.raises(celltide.CelltideError, match=f"Did you mean '{suggestion}'"):
        call()


@pytest.mark.parametrize(
    ("for_a_command", "for_a_function"),
    [
        ("Pass --step 1h to resample it.", 'Pass step="1h" to resample it.'),
        ("Pass --on-conflict newest.", 'Pass on_conflict="newest".'),
        ("Pass --skip-bad to go on. Give --kpi once.", "Pass skip_bad=True to go on. Give kpi= once."),
        ("the model's cell is above --load 2.5 (--cells 'A*').", "the model's cell is above load=2.5 (cells='A*')."),
        ("Lower -k, or pass --decimal ,.", 'Lower k=, or pass decimal=",".'),
        ("a --old.csv: no cell 'x --step 1h'. Run `celltide graph --out FILE`.", None),
    ],
)
def test_flags_become_keywords(for_a_command, for_a_function):
    assert in_keywords(for_a_command) == (for_a_function or for_a_command)


def test_a_function_speaks_of_keywords_and_its_command_of_flags(cli, data, caplog):
    with pytest.raises(celltide.CelltideError, match=r'^since="2030-01-01T00:00:00Z" needs'):
        celltide.evaluate(data, since="2030-01-01")
    celltide.forecast(data, above={"S001-A": 5})
    assert "above= has no limit" in caplog.text
    assert "--since 2030" in cli("evaluate", data, "--since", "2030-01-01", code=2).err
    assert "no --bundle" in cli("evaluate", data, "--since", SPLIT, "--every", "1d").err


def test_an_error_crosses_processes():
    error = pickle.loads(pickle.dumps(FileError("kpis.csv", "it is empty.", 3)))
    assert (type(error), str(error), error.path) == (FileError, "kpis.csv:3: it is empty.", Path("kpis.csv"))
