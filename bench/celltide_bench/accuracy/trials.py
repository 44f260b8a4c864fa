"""A trial trains, exports and scores one model on one set, with the commands that a user would run."""

import functools
import hashlib
import json
import shlex
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from celltide import read
from celltide.data.panel import Panel
from celltide.data.writing import write_json
from celltide.errors import CelltideError, log
from celltide.runtime.starter import STARTER
from celltide_bench.processes import celltide, python
from celltide_bench.suites import Settings

PEERS = {"lightgbm": "lightgbm", "nhits": "neuralforecast"}  # and their packages
_ROOT = Path(__file__).parents[3]
# The code that decides what a checkpoint holds, beside the data as it was read; and what decides its scores.
_TRAINING = (
    "training/**/*.py",
    "training/**/*.safetensors",
    *(f"edge/native/src/{name}.c" for name in ("window", "readings", "spans", "clock", "idle")),
    "edge/native/src/inputs.h",
    "edge/native/src/kernels/window.h",
    "edge/native/python/features.c",
    *(f"edge/celltide/runtime/{name}.py" for name in ("window", "bands", "neighbours", "idle_windows")),
)
_SCORING = (
    "export/**/*.py",
    *(f"edge/celltide/{name}/**/*.py" for name in ("runtime", "decisions", "evaluation")),
    "edge/celltide/api/scoring.py",
    "edge/native/src/**/*.[ch]",
    "edge/**/*.ctide",
)


@functools.cache
def _code_hash(*patterns: str) -> str:
    files = sorted(path for pattern in patterns for path in _ROOT.glob(pattern))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest() + version("celltide")


class Split(NamedTuple):
    """A data set, the time at which its test period begins, and how it is forecast."""

    name: str  # of its file in --data, without .csv.gz
    time: str
    horizon: int
    step: str | None = None  # None: the file's own
    every: int = 1  # steps between origins

    @property
    def label(self) -> str:
        """The name, with the horizon unless that is the default of 2."""
        return self.name if self.horizon == 2 else f"{self.name}-{self.horizon}"

    def file(self, settings: Settings) -> Path:
        path = settings.data / f"{self.name}.csv.gz" if settings.data else None
        if path is None or not path.is_file():
            raise CelltideError(f"--data must name the folder that holds {self.name}.csv.gz.")
        return path

    def words(self, settings: Settings) -> list[object]:
        """The arguments with which a command reads this set."""
        if self.step:
            return [self.file(settings), "--step", self.step]
        return [self.file(settings)]

    def panel(self, settings: Settings) -> Panel:
        return read(self.file(settings), step=self.step)


MILAN = Split("milan", "2013-11-23T23:00:00Z", 2)
NANJING = Split("nanjing", "2021-01-22T00:00:00Z", 2)
LTE = Split("lte", "2018-08-21T00:00:00Z", 2)
GROWTH = Split("growth", "2020-05-01T00:00:00Z", 2)


@dataclass(frozen=True)
class Trial:
    """One model on one split. What it makes is kept in the work folder, so a second run goes on from there."""

    split: Split
    model: str  # a model, a peer, or the starter
    flags: str = ""  # further ones for `celltide train`
    graph: str | None = None  # the flags of `celltide graph`; "correlation", or "none" for no edges

    @property
    def label(self) -> str:
        """The name of its row in a table."""
        return " ".join(word for word in (self.model, self.flags, self._graph_label()) if word)

    def _graph_label(self) -> str:
        if self.graph is None:
            return ""
        if self.graph == "correlation":
            return "--graph"
        if self.graph == "none":
            return "no edges"
        return "static" if "--static" in self.graph else "changing"

    def path(self, settings: Settings, end: str) -> Path:
        """Its file with this ending in the work folder."""
        name = f"{self.split.label} {self.label}.{end}"
        return settings.work / name.replace(" --", "_").replace(" ", "_")

    def _cached(self, settings: Settings, end: str, code: str, make: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """What `make` gave, with a `key`. It is made again when the data, the trial or the `code` have changed."""
        panel = self.split.panel(settings)
        description = repr((panel.cells, panel.first, self, code))
        key = hashlib.sha256(panel.values.tobytes() + description.encode()).hexdigest()
        path = self.path(settings, end)
        if not path.exists() or json.loads(path.read_text()).get("key") != key:
            write_json(path, make() | {"key": key})
        return json.loads(path.read_text())

    def result(self, settings: Settings) -> dict[str, Any]:
        """What `evaluate` gave, with the CPU time of training and the bundle's size."""
        if self.model in PEERS:
            peer_code = _code_hash("bench/**/accuracy/peers.py") + version(PEERS[self.model])
            return self._cached(settings, "json", peer_code, lambda: self._run_peer(settings))
        trained = {"key": ""}
        if self.model != "starter":
            trained = self._cached(settings, "trained", _code_hash(*_TRAINING), lambda: self._train(settings))
        scoring_code = trained["key"] + _code_hash(*_SCORING)
        return trained | self._cached(settings, "json", scoring_code, lambda: self._score(settings))

    def bundle(self, settings: Settings) -> Path | None:
        """The trained bundle, which is made if need be; None for the starter."""
        self.result(settings)
        return None if self.model == "starter" else self.path(settings, "ctide")

    def _run_peer(self, settings: Settings) -> dict[str, Any]:
        log.info("training %s on %s.", self.label, self.split.label)
        split = self.split
        scoring = json.dumps([split.time, split.horizon, split.step, split.every])
        arguments = [self.model, split.file(settings), scoring, self.path(settings, "peer")]
        usage = python("-m", "celltide_bench.accuracy.peers", *arguments)
        return json.loads(usage.output.splitlines()[-1]) | {"training_seconds": usage.cpu_seconds}

    def _make_graph(self, settings: Settings, recipe: str) -> Path:
        path = self.path(settings, "graph")
        if recipe == "none":
            path.write_text("source,target\n")
        elif recipe == "correlation":
            celltide("graph", "--correlation", *self.split.words(settings), "--until", self.split.time, "--out", path)
        else:
            celltide("graph", *shlex.split(recipe), "--out", path)
        return path

    def _train(self, settings: Settings) -> dict[str, Any]:
        log.info("training %s on %s.", self.label, self.split.label)
        words = ["train", *self.split.words(settings), "--model", self.model]
        words += ["--until", self.split.time, "--horizon", self.split.horizon, *self.flags.split()]
        if self.graph:
            words += ["--graph", self._make_graph(settings, self.graph)]
        usage = celltide(*words, "--out", self.path(settings, "ckpt"))
        return {"training_seconds": usage.cpu_seconds}

    def _score(self, settings: Settings) -> dict[str, Any]:
        bundle = STARTER
        if self.model != "starter":
            bundle = self.path(settings, "ctide")
            celltide("export", self.path(settings, "ckpt"), "--out", bundle)
        words = ["evaluate", *self.split.words(settings), "--bundle", bundle, "--since", self.split.time, "--json"]
        words += ["--horizon", self.split.horizon, "--every", self.split.every]
        scores = json.loads(celltide(*words).output)
        if self.model in ("auto", "starter"):
            wide_band_scores = json.loads(celltide(*words, "--coverage", 0.95).output)
            scores["model"]["coverage_95"] = wide_band_scores["model"]["coverage"]
        return scores | {"kb": bundle.stat().st_size / 1e3}


def installed(peer: str) -> bool:
    return find_spec(PEERS[peer]) is not None


def has_peers() -> bool:
    """Whether every peer is installed."""
    return all(map(installed, PEERS))


def results(trials: Sequence[Trial], settings: Settings) -> dict[Trial, dict[str, Any]]:
    """Each trial's result. `settings.jobs` of them run at once."""
    distinct = list(dict.fromkeys(trials))
    for trial in distinct:
        trial.split.file(settings)  # a missing set is an error before any training
    with ThreadPoolExecutor(settings.jobs) as pool:
        return dict(zip(distinct, pool.map(lambda trial: trial.result(settings), distinct), strict=True))
