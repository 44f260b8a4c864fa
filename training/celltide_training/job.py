"""A training job: reads the data, builds or restores the model, and runs the loop."""

import contextlib
import dataclasses
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch

from celltide import _native
from celltide.data.events import FEATURES as EVENT_FEATURES
from celltide.data.graph import Graph, read_graph
from celltide.data.kinds import aggregate_of
from celltide.data.limits import read_limits
from celltide.data.panel import Panel, several_kpis
from celltide.data.readers import read_panel
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.sharding import read_share
from celltide.data.times import DAY, format_time, parse_time, steps_in
from celltide.errors import CelltideError, FileError, listed, log
from celltide.runtime.forecasting import check_step, options_for
from celltide.runtime.manifest import Manifest, Task, check_divides_a_day
from celltide.runtime.neighbours import NeighbourFeed
from celltide_training.checkpoint import Checkpoint
from celltide_training.corpus import Corpus
from celltide_training.loop import Position, Trainer
from celltide_training.models import build
from celltide_training.models.user_network import PREFIX, own_class
from celltide_training.network import Cost, Network
from celltide_training.pretraining import Source
from celltide_training.settings import Training
from celltide_training.windows import Cutter
from celltide_training.workers import Workers

MIN_SEASONS = 4
GRAPH_NEIGHBOURS = 8  # that `auto` listens to, when it is given a graph


@dataclass(frozen=True)
class Job:
    """What is None is the earlier checkpoint's, or else the default."""

    data: Sequence[Source]
    out: Path
    model: str | type | None = None
    horizon: int | str | None = None
    window: int | None = None  # seconds
    until: str | None = None
    graph: Path | None = None
    idle_below: str | float | None = None
    start_from: Path | None = None
    resume: Path | None = None
    reading: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    training: dict[str, Any] = field(default_factory=dict)
    device: str = "auto"


def _earlier(job: Job, workers: Workers) -> tuple[Checkpoint | None, bool]:
    """The checkpoint to go on from, and whether its run is resumed. Only the first worker needs the file."""
    found: tuple[Checkpoint | None, bool] = None, False
    if workers.rank == 0:
        if workers.restarted and job.out.exists() and not (last := Checkpoint.load(job.out)).run["finished"]:
            found = last, True
        elif path := job.resume or job.start_from:
            found = Checkpoint.load(path), job.resume is not None
    return workers.gather(found)[0]


class _Setup:
    """The steps from a job to a model that is ready to train."""

    def __init__(self, job: Job, workers: Workers, earlier: Checkpoint | None) -> None:
        self.job, self.workers, self.earlier = job, workers, earlier
        self.own = own_class(job.model)
        asked = PREFIX + self.own.__name__ if self.own else job.model and str(job.model)
        self.name = earlier.manifest.model if earlier else asked or "auto"
        self.settings = earlier.settings if earlier else dict(job.settings)
        if earlier:
            task = earlier.manifest.task
            steps = None if job.horizon is None else steps_in(job.horizon, task.step)
            pairs = {
                "model": (asked, self.name),
                "horizon": (steps, task.horizon),
                "window": (job.window, task.window * task.step),
            }
            for name, (given, had) in pairs.items():
                if given not in (None, had):
                    raise CelltideError(f"the checkpoint's {name} is {had}, and going on from it cannot change that.")
        elif job.graph is not None and self.name == "auto" and "members" not in self.settings:
            self.settings.setdefault("neighbours", GRAPH_NEIGHBOURS)
        self.blank = self._built(Task((), 900, 1344, 1), self.settings, 1)
        if not earlier and (self.blank.idle_rule(1.0) is None) != (job.idle_below is None):
            raise CelltideError("--idle-below and --model tgcn go together. `celltide idle` takes it with any bundle.")
        if self.blank.graph and workers.count > 1:
            raise CelltideError("a graph model sees all its cells at once, so it trains with one worker.")
        self.options = self._options()

    def _built(self, task: Task, settings: dict[str, Any], cells: int) -> Network:
        return build(self.name, task, settings, cells, self.own)

    def _options(self) -> ReadOptions:
        reading, joint = self.job.reading, self.blank.joint_kpis
        options = (
            options_for(self.earlier.manifest.task, reading) if self.earlier else ReadOptions.from_keywords(reading)
        )
        if len(options.kpi) > 1 and not joint:
            raise CelltideError("this model reads one KPI. Give --kpi once; amf-stgcn and tgcn take several.")
        share = self.workers.rank, self.workers.count
        return replace(options, one_kpi=self.blank.idle_rule(1.0) is None, share=share, up_to_origin=True)

    def _usable(self, panel: Panel) -> Panel:
        """The rows before --until, once it is sure that they can be trained on."""
        if len(panel.kpis) > 1 and not self.options.kpi and panel.kpis != EVENT_FEATURES:  # which tgcn takes whole
            raise several_kpis(panel.kpis)
        if self.earlier:
            check_step(panel, self.earlier.manifest.task)
        check_divides_a_day(panel.period)
        kept = panel.before(parse_time(self.job.until, self.options.timezone)) if self.job.until else panel
        if kept.steps < (least := MIN_SEASONS * _native.extent(panel.period)[0]):
            found = f"{kept.steps * panel.period / DAY:.1f} days from {format_time(panel.first)}"
            days = least * panel.period // DAY
            raise CelltideError(f"there is too little history to train: {found}, and it takes at least {days} days.")
        return kept

    def pieces(self) -> Iterator[Panel]:
        if not self.blank.graph:
            return map(self._usable, read_share(self.job.data, self.options, self.workers.gather))
        panel = self._usable(read_panel(self.job.data, self.options))
        if self.earlier and self.earlier.graph and self.blank.graph.fixed_cells:
            if unknown := sorted(set(panel.cells) - set(self.earlier.graph.cells)):
                raise CelltideError(f"{self.name} knows only the cells it was trained on, and not {listed(unknown)}.")
            panel = panel.with_cells(self.earlier.graph.cells)
        return iter([panel])

    def _task(self, grid: Panel, non_negative: bool) -> Task:
        job, options, step = self.job, self.options, grid.period
        season, usual, reach = _native.extent(step)
        window = job.window // step if job.window else usual if self.blank.any_horizon else 14 * season
        horizon = 2 if job.horizon is None else steps_in(job.horizon, step)
        if not 8 * season <= window <= 56 * season:
            raise CelltideError(f"--window must be from {8 * season * step // DAY}d to {56 * season * step // DAY}d.")
        if horizon > reach:
            raise CelltideError(f"--horizon may reach {reach * step // DAY} days ahead, which is {reach} steps here.")
        kind = grid.kind
        reading = grid.source_period or options.step, options.aggregate or aggregate_of(kind), options.gap_when, kind
        return Task(options.kpi or grid.kpis, step, window, horizon, non_negative, options.timezone, *reading)

    def _restored(self, earlier: Checkpoint, non_negative: bool) -> tuple[Network, Manifest]:
        if earlier.manifest.task.non_negative and not non_negative:
            raise CelltideError("the checkpoint is for a KPI that is never negative, and this data is. Train anew.")
        network = earlier.network(self.own)
        had = dataclasses.asdict(network.settings)
        if self._built(earlier.manifest.task, had | self.job.settings, 1).settings != network.settings:
            raise CelltideError(f"going on from a checkpoint cannot change its settings, which are {had}.")
        return network, earlier.manifest.with_task(timezone=self.options.timezone, kpis=self.options.kpi)

    def model(self, corpus: Corpus, cost: Cost | None) -> tuple[Network, Manifest]:
        non_negative = all(self.workers.gather(corpus.non_negative))
        if self.earlier:
            return self._restored(self.earlier, non_negative)
        task = self._task(corpus.grid, non_negative)
        network = self._built(task, self.settings, len(corpus.cells)).within_budget(cost)
        if (agreed := self.workers.gather(network.settings)[0]) != network.settings:  # machines differ in speed
            network = self._built(task, dataclasses.asdict(agreed), len(corpus.cells))
        network.prepare()
        network.load_state_dict(self.workers.gather(network.state_dict())[0])
        return network, network.manifest(self.name)

    def graph(self, network: Network, corpus: Corpus) -> Graph | None:
        job, earlier = self.job, self.earlier
        if network.graph is None:
            if job.graph is not None:
                raise CelltideError(
                    "this model sees one cell at a time. --graph is for auto, amf-stgcn, gtcn and tgcn."
                )
            return None
        if earlier and earlier.graph and (network.graph.fixed_cells or job.graph is None):
            if network.graph.fixed_cells and job.graph is not None and not job.resume:
                raise CelltideError("this model has learned its graph's edges. Train without --from for a new graph.")
            return earlier.graph.between(corpus.cells)
        if job.graph is None:
            raise CelltideError(
                "this model needs --graph. Make one with `celltide graph --correlation DATA --out FILE`."
            )
        graph = read_graph(job.graph, options=self.options)
        if (unknown := sorted(set(graph.cells) - set(corpus.cells))) and not job.reading.get("cells"):
            name = job.graph if isinstance(job.graph, Path) else "graph"
            raise FileError(name, f"the data has no cell {listed(unknown)}. Remove such edges, or pass --cells '*'.")
        return (graph if network.graph.snapshots else graph.static(corpus.grid.end)).between(corpus.cells)


def _train(job: Job, workers: Workers, cost: Cost | None) -> tuple[Manifest, bool]:
    started = time.monotonic()
    earlier, resumed = _earlier(job, workers)
    setup, run = _Setup(job, workers, earlier), earlier.run if earlier and resumed else {}
    if earlier and run.get("finished"):
        log.info("this run had finished. To train on from its weights, use --from.")
        if workers.rank == 0:
            earlier.save(job.out)
        return earlier.manifest, True
    kept = {name: run[name] for name in vars(Training()) if name in run and name != "minutes"}
    training = Training(**kept | job.training)

    corpus = Corpus(setup.pieces(), setup.options.timezone)
    corpus.wild.warn()
    torch.manual_seed(training.seed)
    network, manifest = setup.model(corpus, cost)
    manifest = replace(manifest, trained_until=max(corpus.grid.end, manifest.trained_until or 0))
    if job.idle_below is not None and not resumed:
        below = read_limits(job.idle_below, "--idle-below", setup.options, positive=True)
        manifest = replace(manifest, idle=network.idle_rule(below))
    graph = setup.graph(network, corpus)
    feed = NeighbourFeed(graph, network.graph, manifest.task.step) if graph and network.graph else None

    trainer = Trainer(network, manifest, Cutter(corpus, manifest, feed), graph, training, workers)
    position = Position(fine_tuning=earlier is not None)
    if run:
        position = Position(**{name: run[name] for name in vars(position) if name in run})
        log.info("resuming at step %d of stage %d.", position.step, position.stage + 1)
    finished = trainer.run(job.out, position, earlier.state if earlier and run else {}, started)
    return trainer.manifest, finished


def train(job: Job, threads: int = 1, cost: Cost | None = None) -> tuple[Manifest | None, bool]:
    """Writes the checkpoint. Gives its manifest (on the first worker), and whether the run finished.

    `cost` tells a model with a budget what a network would cost on the box.
    """
    if not isinstance(threads, int) or threads < 1:
        raise CelltideError(f"threads must be a whole number from 1 up, not {threads!r}.")
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    torch.set_flush_denormal(True)
    try:
        with contextlib.closing(Workers(job.device)) as workers:
            manifest, finished = _train(job, workers, cost)
            workers.wait()
    finally:
        torch.set_flush_denormal(False)
        torch.set_num_threads(before)
    return manifest if workers.rank == 0 else None, finished
