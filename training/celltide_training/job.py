"""A training job: reads the data, builds or restores the model, and runs the loop."""

import contextlib
import dataclasses
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import torch

from celltide import _native
from celltide.data.events import FEATURES as EVENT_FEATURES
from celltide.data.graph import Graph, read_graph
from celltide.data.kinds import aggregate_of
from celltide.data.limits import read_limits
from celltide.data.panel import Panel, several_kpis
from celltide.data.readers import read_panel
from celltide.data.readers.in_memory import Source
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.sharding import read_share
from celltide.data.readers.side_tables import SideTable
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
from celltide_training.settings import Training
from celltide_training.windows import Cutter
from celltide_training.workers import Workers

# A season is a day, or at a daily step a week.
MIN_SEASONS = 4  # of data to train on
_WINDOW_SEASONS = 14  # by default, for a model with a fixed horizon
_LEAST_WINDOW_SEASONS = 8  # models read the same time a week ago, and the steps before it
_MOST_WINDOW_SEASONS = 56
_DEFAULT_HORIZON = 2  # steps
GRAPH_NEIGHBOURS = 8  # that `auto` reads, when it is given a graph

# For a network that is built before the data is read, only to ask what kind of model it is.
_PLACEHOLDER_TASK = Task(kpis=(), step=900, window=1344, horizon=1)


@dataclass(frozen=True)
class Job:
    """What `celltide train` was asked for. What is None is the earlier checkpoint's, or else the default."""

    data: Sequence[Source]  # paths, Panels or frames
    out: Path
    model: str | type | None = None
    horizon: int | str | None = None  # steps, or a span such as "6h"
    window: int | None = None  # seconds
    until: str | None = None
    graph: SideTable | None = None  # a table of edges, or its path
    idle_below: Any = None  # a number, a table of thresholds, or its path
    start_from: Path | None = None  # a checkpoint to fine-tune
    resume: Path | None = None  # a checkpoint whose run was stopped
    reading: dict[str, Any] = field(default_factory=dict)  # the keywords of `ReadOptions`
    settings: dict[str, Any] = field(default_factory=dict)  # the model's
    training: dict[str, Any] = field(default_factory=dict)  # the fields of `Training`
    device: str = "auto"


class Outcome(NamedTuple):
    manifest: Manifest | None  # of the checkpoint; None on all workers but the first
    finished: bool  # False if the run was interrupted


class _Start(NamedTuple):
    checkpoint: Checkpoint | None = None  # to go on from
    is_resumed: bool = False  # its run goes on; otherwise a new run starts from its weights


def _find_start(job: Job, restarted: bool) -> _Start:
    if restarted and job.out.exists():  # by torchrun, after a worker died
        latest = Checkpoint.load(job.out)
        if not latest.run["finished"]:
            return _Start(latest, is_resumed=True)
    if job.resume:
        return _Start(Checkpoint.load(job.resume), is_resumed=True)
    if job.start_from:
        return _Start(Checkpoint.load(job.start_from))
    return _Start()


def _refuse_changes(job: Job, model_name: str | None, earlier: Manifest) -> None:
    """A job that goes on from a checkpoint may repeat its model, horizon and window, but not change them."""
    task = earlier.task
    horizon = None if job.horizon is None else steps_in(job.horizon, task.step)
    comparisons = [
        ("model", model_name, earlier.model),
        ("horizon", horizon, task.horizon),
        ("window", job.window, task.window * task.step),
    ]
    for name, asked, stored in comparisons:
        if asked not in (None, stored):
            raise CelltideError(f"the checkpoint's {name} is {stored}, and going on from it cannot change that.")


class _Setup:
    """The steps from a job to a model that is ready to train. `earlier` is the checkpoint to go on from."""

    def __init__(self, job: Job, workers: Workers, earlier: Checkpoint | None) -> None:
        self._job = job
        self._workers = workers
        self._earlier = earlier
        self._user_class = own_class(job.model)
        if earlier:
            _refuse_changes(job, self._asked_name(), earlier.manifest)
            self._name = earlier.manifest.model
            self._settings = earlier.settings
        else:
            self._name = self._asked_name() or "auto"
            self._settings = dict(job.settings)
            is_default_model = self._name == "auto" and "members" not in self._settings
            if is_default_model and job.graph is not None:
                self._settings.setdefault("neighbours", GRAPH_NEIGHBOURS)

        self._placeholder = self._build(_PLACEHOLDER_TASK, self._settings, cells=1)
        self._predicts_idle = self._placeholder.idle_rule(1.0) is not None
        if not earlier and self._predicts_idle != (job.idle_below is not None):
            raise CelltideError("--idle-below and --model tgcn go together. `celltide idle` takes it with any bundle.")
        if self._placeholder.graph and workers.count > 1:
            raise CelltideError("a graph model sees all its cells at once, so it trains with one worker.")
        self.options = self._read_options()

    def _asked_name(self) -> str | None:
        """The job's model as a checkpoint names it, or None if the job names none."""
        if self._user_class:
            return PREFIX + self._user_class.__name__
        return None if self._job.model is None else str(self._job.model)

    def _build(self, task: Task, settings: dict[str, Any], cells: int) -> Network:
        return build(self._name, task, settings, cells, self._user_class)

    def _read_options(self) -> ReadOptions:
        if self._earlier:
            options = options_for(self._earlier.manifest.task, self._job.reading)
        else:
            options = ReadOptions.from_keywords(self._job.reading)
        if len(options.kpi) > 1 and not self._placeholder.joint_kpis:
            raise CelltideError("this model reads one KPI. Give --kpi once; amf-stgcn and tgcn take several.")
        share = (self._workers.rank, self._workers.count)
        return replace(options, one_kpi=not self._predicts_idle, share=share, up_to_origin=True)

    def _usable(self, panel: Panel) -> Panel:
        """The rows before --until, once it is sure that they can be trained on."""
        is_event_counts = panel.kpis == EVENT_FEATURES  # which tgcn takes whole
        if len(panel.kpis) > 1 and not self.options.kpi and not is_event_counts:
            raise several_kpis(panel.kpis)
        if self._earlier:
            check_step(panel, self._earlier.manifest.task)
        step = panel.period
        check_divides_a_day(step)
        kept = panel.before(parse_time(self._job.until, self.options.timezone)) if self._job.until else panel
        season, _, _ = _native.extent(step)
        least_steps = MIN_SEASONS * season
        if kept.steps < least_steps:
            span = f"{kept.steps * step / DAY:.1f} days from {format_time(panel.first)}"
            days = least_steps * step // DAY
            raise CelltideError(f"there is too little history to train: {span}, and it takes at least {days} days.")
        return kept

    def pieces(self) -> Iterator[Panel]:
        """This worker's share of the cells, a piece at a time. A graph model gets all of them in one piece."""
        needs = self._placeholder.graph
        if not needs:
            return map(self._usable, read_share(self._job.data, self.options, self._workers.gather))
        panel = self._usable(read_panel(self._job.data, self.options))
        if needs.fixed_cells and self._earlier and self._earlier.graph:
            trained_cells = self._earlier.graph.cells
            unknown = sorted(set(panel.cells) - set(trained_cells))
            if unknown:
                raise CelltideError(f"{self._name} knows only the cells it was trained on, and not {listed(unknown)}.")
            panel = panel.with_cells(trained_cells)
        return iter([panel])

    def _window(self, step: int) -> int:
        """The steps of history that the model reads."""
        season, usual_window, _ = _native.extent(step)
        if self._job.window:
            window = self._job.window // step
        elif self._placeholder.any_horizon:
            window = usual_window
        else:
            window = _WINDOW_SEASONS * season
        least = _LEAST_WINDOW_SEASONS * season
        most = _MOST_WINDOW_SEASONS * season
        if not least <= window <= most:
            raise CelltideError(f"--window must be from {least * step // DAY}d to {most * step // DAY}d.")
        return window

    def _horizon(self, step: int) -> int:
        _, _, reach = _native.extent(step)
        horizon = _DEFAULT_HORIZON if self._job.horizon is None else steps_in(self._job.horizon, step)
        if horizon > reach:
            limit = f"--horizon may reach {reach * step // DAY} days ahead, which is {reach} steps here"
            further = f" With --step 1d it may reach {_native.extent(DAY)[2]} days." if step < DAY else ""
            raise CelltideError(f"{limit}.{further}")
        return horizon

    def _task(self, grid: Panel, non_negative: bool) -> Task:
        options = self.options
        return Task(
            kpis=options.kpi or grid.kpis,
            step=grid.period,
            window=self._window(grid.period),
            horizon=self._horizon(grid.period),
            non_negative=non_negative,
            timezone=options.timezone,
            source_step=grid.source_period or options.step,
            aggregate=options.aggregate or aggregate_of(grid.kind),
            gap_when=options.gap_when,
            kpi_kind=grid.kind,
        )

    def network(self, corpus: Corpus, cost: Cost | None) -> Network:
        """The earlier checkpoint's network or a new one, with the same weights on every worker."""
        non_negative = all(self._workers.gather(corpus.non_negative))
        if self._earlier:
            return self._restored_network(self._earlier, non_negative)
        task = self._task(corpus.grid, non_negative)
        network = self._build(task, self._settings, len(corpus.cells)).within_budget(cost)
        agreed_settings = self._workers.gather(network.settings)[0]
        if agreed_settings != network.settings:  # machines differ in speed, and so in what fits a budget
            network = self._build(task, dataclasses.asdict(agreed_settings), len(corpus.cells))
        network.prepare()
        network.load_state_dict(self._workers.gather(network.state_dict())[0])
        return network

    def _restored_network(self, earlier: Checkpoint, non_negative: bool) -> Network:
        if earlier.manifest.task.non_negative and not non_negative:
            raise CelltideError("the checkpoint is for a KPI that is never negative, and this data is. Train anew.")
        network = earlier.network(self._user_class)
        stored = dataclasses.asdict(network.settings)
        as_asked = self._build(earlier.manifest.task, stored | self._job.settings, cells=1)
        if as_asked.settings != network.settings:
            raise CelltideError(f"going on from a checkpoint cannot change its settings, which are {stored}.")
        return network

    def manifest(self, network: Network, corpus: Corpus, is_resumed: bool) -> Manifest:
        """The manifest that the run begins with."""
        if self._earlier:
            manifest = self._earlier.manifest.with_task(timezone=self.options.timezone, kpis=self.options.kpi)
        else:
            manifest = network.manifest(self._name)
        manifest = replace(manifest, trained_until=max(corpus.grid.end, manifest.trained_until or 0))
        if self._job.idle_below is not None and not is_resumed:
            below = read_limits(self._job.idle_below, "--idle-below", self.options, positive=True)
            manifest = replace(manifest, idle=network.idle_rule(below))
        return manifest

    def graph(self, network: Network, corpus: Corpus) -> Graph | None:
        """The edges between the corpus's cells, from the job or the earlier checkpoint. None for a per-cell model."""
        is_given = self._job.graph is not None
        needs = network.graph
        if needs is None:
            if is_given:
                raise CelltideError(
                    "this model sees one cell at a time. --graph is for auto, amf-stgcn, gtcn and tgcn."
                )
            return None
        stored = self._earlier.graph if self._earlier else None
        if stored and needs.fixed_cells and is_given and not self._job.resume:
            raise CelltideError("this model has learned its graph's edges. Train without --from for a new graph.")
        if stored and (needs.fixed_cells or not is_given):
            return stored.between(corpus.cells)
        if not is_given:
            raise CelltideError(
                "this model needs --graph. Make one with `celltide graph --correlation DATA --out FILE`."
            )
        graph = self._given_graph(corpus)
        if not needs.snapshots:
            graph = graph.static(corpus.grid.end)
        return graph.between(corpus.cells)

    def _given_graph(self, corpus: Corpus) -> Graph:
        source = self._job.graph
        graph = read_graph(source, options=self.options)
        unknown = sorted(set(graph.cells) - set(corpus.cells))
        if unknown and not self._job.reading.get("cells"):
            raise FileError(
                source if isinstance(source, str | Path) else "graph",
                f"the data has no cell {listed(unknown)}. Remove such edges, or pass --cells '*'.",
            )
        return graph


def _stored_fields(example: object, run: dict[str, Any]) -> dict[str, Any]:
    """What a checkpoint's `run` holds of the fields of a dataclass such as `example`."""
    return {name: run[name] for name in vars(example) if name in run}


def _training_settings(job: Job, resumed: Checkpoint | None) -> Training:
    """A resumed run keeps its settings, except its time cap and those that the job gives anew."""
    stored = _stored_fields(Training(), resumed.run) if resumed else {}
    stored.pop("minutes", None)
    return Training(**stored | job.training)


def _train(job: Job, workers: Workers, cost: Cost | None) -> Outcome:
    started = time.monotonic()
    # Only the first worker needs to have the checkpoint's file.
    start = _find_start(job, workers.restarted) if workers.rank == 0 else _Start()
    start = workers.gather(start)[0]
    resumed = start.checkpoint if start.is_resumed else None
    setup = _Setup(job, workers, start.checkpoint)
    if resumed and resumed.run.get("finished"):
        log.info("this run had finished. To train on from its weights, use --from.")
        if workers.rank == 0:
            resumed.save(job.out)
        return Outcome(resumed.manifest, finished=True)
    training = _training_settings(job, resumed)

    corpus = Corpus(setup.pieces(), setup.options.timezone)
    corpus.wild.warn()
    torch.manual_seed(training.seed)
    network = setup.network(corpus, cost)
    manifest = setup.manifest(network, corpus, start.is_resumed)
    graph = setup.graph(network, corpus)
    feed = NeighbourFeed(graph, network.graph, manifest.task.step) if graph and network.graph else None
    trainer = Trainer(network, manifest, Cutter(corpus, manifest, feed), graph, training, workers)

    position = Position(fine_tuning=start.checkpoint is not None)
    optimizer_state = {}
    if resumed and resumed.run:
        position = Position(**_stored_fields(position, resumed.run))
        optimizer_state = resumed.state
        log.info("resuming at step %d of stage %d.", position.step, position.stage + 1)
    finished = trainer.run(job.out, position, optimizer_state, started)
    return Outcome(trainer.manifest, finished)


def train(job: Job, threads: int = 1, cost: Cost | None = None) -> Outcome:
    """Runs the job, and writes its checkpoint. `cost` tells a model with a budget what a network would cost."""
    if not isinstance(threads, int) or threads < 1:
        raise CelltideError(f"threads must be a whole number from 1 up, not {threads!r}.")
    threads_before = torch.get_num_threads()
    torch.set_num_threads(threads)
    torch.set_flush_denormal(True)  # a CPU is very slow on denormal numbers
    try:
        with contextlib.closing(Workers(job.device)) as workers:
            outcome = _train(job, workers, cost)
            workers.wait()
    finally:
        torch.set_flush_denormal(False)
        torch.set_num_threads(threads_before)
    return outcome if workers.rank == 0 else Outcome(None, outcome.finished)
