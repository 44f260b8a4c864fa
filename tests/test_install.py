"""The pins fit both builds of PyTorch, and nothing that is installed calls out."""

import os
import shutil
import subprocess
import sys
from importlib.metadata import requires
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from celltide.errors import NO_TELEMETRY
from marks import needs

ROOT = Path(__file__).parents[1]
# What PyPI's Linux wheel of this torch declares. Its CPU build hides the last seven.
TORCH = "2.13.0"
DECLARED = """filelock jinja2 typing-extensions>=4.10.0 setuptools>=77.0.3 sympy>=1.13.3 networkx>=2.5.1 fsspec>=0.8.5
    cuda-toolkit==13.0.3 cuda-bindings>=13.0.3,<14 nvidia-cudnn-cu13==9.20.0.48 nvidia-cusparselt-cu13==0.8.1
    nvidia-nccl-cu13==2.29.7 nvidia-nvshmem-cu13==3.4.5 triton==3.7.1"""


def by_name(lines, python):
    linux = {"sys_platform": "linux", "python_version": python, "python_full_version": f"{python}.0"}
    return {
        canonicalize_name(own.name): own.specifier
        for own in map(Requirement, lines)
        if not own.marker or any(own.marker.evaluate(linux | {"extra": e}) for e in ("train", "serve", "dev", "peers"))
    }


@pytest.mark.parametrize("python", ["3.10", "3.11", "3.12", "3.13"])
def test_the_pins_fit_pypis_torch_and_our_own_extras(python):
    lines = [line for line in (ROOT / "constraints.txt").read_text().splitlines() if not line.startswith("#")]
    pins = {name: next(iter(own)).version for name, own in by_name(lines, python).items()}
    assert pins["torch"] == TORCH, "take DECLARED from the new wheel's METADATA"
    for name, allowed in [*by_name(DECLARED.split(), python).items(), *by_name(requires("celltide"), python).items()]:
        assert pins[name] in allowed, name
    # cuda-python brings the cuda-bindings of its own version. JetPack 6 needs 12.
    (ours,) = (Requirement(line).specifier for line in requires("celltide") if line.startswith("cuda-python"))
    assert list(ours.filter(["12.6.0", pins["cuda-bindings"]])) == ["12.6.0", pins["cuda-bindings"]]


@needs("strace")
@pytest.mark.parametrize("way", ["command", "function"])
def test_nothing_calls_out_or_leaves_an_id(tmp_path, data, checkpoint, bundle, way):
    if subprocess.run(["unshare", "-rn", "true"]).returncode:
        pytest.skip("there are no user namespaces here")
    (home := tmp_path / "home").mkdir()
    usual = {name: value for name, value in os.environ.items() if name not in NO_TELEMETRY and "XDG_" not in name}
    code = f"import celltide; celltide.forecast({str(data)!r}, {str(bundle('mlp'))!r}, engine='onnxruntime')"
    words = ["-c", code] if way == "function" else ["-m", "celltide", "export", checkpoint("mlp"), "--out", "m.ctide"]
    watched = "unshare", "-rn", "strace", "--seccomp-bpf", "-f", "-e", "trace=socket,execve", "-o", "calls"
    subprocess.run([*watched, sys.executable, *words], env=usual | {"HOME": str(home)}, cwd=tmp_path, check=True)
    calls = (tmp_path / "calls").read_text()
    assert ("execve(" in calls, "AF_INET" in calls, list(home.iterdir())) == (True, False, [])


def test_a_users_own_choice_of_telemetry_stands():
    code = "import os, celltide.errors as e; e.opt_out_of_telemetry(); print(os.environ['ORT_DISABLE_TELEMETRY'])"
    found = subprocess.check_output([sys.executable, "-c", code], env=os.environ | {"ORT_DISABLE_TELEMETRY": "0"})
    assert found.strip() == b"0"


def test_free_threaded_python_is_refused_by_name():
    as_free_threaded = """
import runpy, sysconfig
sysconfig.get_config_vars()["Py_GIL_DISABLED"] = 1
runpy.run_path("setup.py")
"""
    done = subprocess.run([sys.executable, "-c", as_free_threaded], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 1
    assert "does not support free-threaded Python" in done.stderr


def test_the_offline_installer_names_the_pythons_that_its_folder_serves(tmp_path):
    shutil.copy(ROOT / "tools/install", tmp_path)
    (tmp_path / "pythons.txt").write_text("3.1\n3.2\n")
    words = ["sh", tmp_path / "install", tmp_path / "box"]
    done = subprocess.run(words, env=os.environ | {"PYTHON": sys.executable}, capture_output=True, text=True)
    assert done.returncode == 2
    assert "this folder is for Python 3.1 3.2" in done.stderr
    assert not (tmp_path / "box").exists()
