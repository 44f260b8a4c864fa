"""From a network that was trained elsewhere, and some data, to a bundle."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import nn

from celltide import _native
from celltide.arrays import Floats
from celltide.data.kinds import aggregate_of
from celltide.data.panel import Panel, several_kpis
from celltide.data.readers import read_panel
from celltide.data.readers.in_memory import Source
from celltide.data.readers.options import ReadOptions
from celltide.data.times import parse_time, steps_in
from celltide.errors import CelltideError, FileError, log
from celltide.runtime.manifest import Manifest, Task, check_divides_a_day, extent
from celltide_export.export import export_network
from celltide_export.foreign.networks import PREFIX, Brought, BroughtGraph, BroughtModule, OnnxInput, ready_to_run
from celltide_export.foreign.neuralforecast import NeuralForecastModule, is_neuralforecast
from celltide_export.foreign.onnx_file import OnnxFile
from celltide_export.probe import scales_like
from celltide_training.corpus import Corpus
from celltide_training.validation import calibrated, outputs_of
from celltide_training.windows import Batcher, Cutter, Windows

_BAND_WINDOWS = 4096  # whose errors make the bands
_JUDGED_WINDOWS = 512  # of those, on which precisions are tried; a network may take a millisecond for each
_LEAST_WINDOWS = 20
_GROUP = 16  # cells at one origin
_BATCH = 256  # windows in one call to the network
_SUSPECT_ERROR = 3  # times the best naive rule's: the network is then likely to be fed the wrong way


@dataclass(frozen=True)
class Bringing:
    """What export was told beside the network."""

    data: Sequence[Source]
    reading: dict[str, Any]  # the keywords of `ReadOptions`
    window: Any = None  # steps, or a span such as "2d"
    until: str | None = None
    standardised: bool = False
    precision: str = "auto"


def _read(bringing: Bringing, options: ReadOptions) -> Corpus:
    if len(options.kpi) > 1:
        raise CelltideError("a network that you bring reads one KPI. Give --kpi once.")
    panel: Panel = read_panel(bringing.data, replace(options, one_kpi=True, up_to_origin=True))
    if len(panel.kpis) > 1:
        raise several_kpis(panel.kpis)
    check_divides_a_day(panel.period)
    if bringing.until:
        panel = panel.before(parse_time(bringing.until, options.timezone))
    if not panel.steps:
        raise CelltideError("the data has no row before --until.")
    corpus = Corpus(iter([panel]), options.timezone)
    corpus.wild.warn()
    if not len(corpus.varied):
        raise CelltideError("no cell's KPI varies, so the data says nothing of the network's errors.")
    return corpus


def _window(bringing: Bringing, step: int, declared: int | None) -> int:
    """The steps that the network reads. `declared` is what the network itself says, if it does."""
    try:
        asked = None if bringing.window is None else steps_in(bringing.window, step)
    except CelltideError:
        raise CelltideError(
            f"--window is a whole number of steps, or a span of them; not {bringing.window!r}."
        ) from None
    if asked and declared and asked != declared:
        raise CelltideError(f"the network reads {declared} steps, and --window gives {asked}. Leave it out.")
    window = asked or declared
    if not window:
        raise CelltideError("the network does not say how many steps it reads. Pass --window, as in --window 48.")
    least = _native.CT_MIN_WINDOW if bringing.standardised else 1
    if not least <= window <= _native.CT_MAX_WINDOW:
        raise CelltideError(f"the window must have from {least} to {_native.CT_MAX_WINDOW:,} steps, not {window:,}.")
    return window


def _task(corpus: Corpus, options: ReadOptions, window: int) -> Task:
    """The task, still with a horizon of one step."""
    grid = corpus.grid
    return Task(
        kpis=options.kpi or grid.kpis,
        step=grid.period,
        window=max(window, _native.CT_MIN_WINDOW),
        horizon=1,
        non_negative=corpus.non_negative,
        timezone=options.timezone,
        source_step=grid.source_period or options.step,
        aggregate=options.aggregate or aggregate_of(grid.kind),
        gap_when=options.gap_when,
        kpi_kind=grid.kind,
    )


def _sample(corpus: Corpus, manifest: Manifest) -> Windows:
    """Groups of cells at random origins, each with a whole window before it and a whole horizon after it."""
    task = manifest.task
    first_steps = np.arange(task.window, corpus.grid.steps - task.horizon + 1)
    if len(first_steps) * len(corpus.varied) < _LEAST_WINDOWS:
        needed = (
            f"a window of {task.window} steps, a horizon of {task.horizon}, and {_LEAST_WINDOWS} forecasts to score"
        )
        raise CelltideError(f"the data has {corpus.grid.steps} steps, and bands need {needed}. Give more days.")
    group = min(len(corpus.varied), max(_GROUP, _BAND_WINDOWS // len(first_steps)), _JUDGED_WINDOWS)
    rng = np.random.default_rng(0)
    chosen = rng.permutation(first_steps)[: _BAND_WINDOWS // group]
    return Cutter(corpus, manifest, None).at_origins(chosen, group, rng)


def _forecasts(network: Brought, manifest: Manifest, windows: Windows) -> Floats:
    batcher = Batcher(network, manifest)
    return np.concatenate([outputs_of(network, [batcher(part)]) for part in windows.parts(_BATCH)])


def _find_horizon(network: Brought) -> None:
    """Runs the network on two rising windows."""
    series = torch.linspace(1, 2, len(network.lags)).repeat(2, 1)
    with torch.no_grad():
        horizon = network(series, torch.zeros(2, 0), torch.zeros(2, 0)).shape[1]
    most = extent(network.task.step).max_horizon
    if not 1 <= horizon <= most:
        raise CelltideError(f"the network forecasts {horizon:,} steps. At this step a horizon may have 1 to {most:,}.")
    network.set_horizon(horizon)


def _without_failures(windows: Windows, forecasts: Floats) -> Windows:
    """The windows, in which those that the network gives no number for do not count."""
    has_failed = ~np.isfinite(forecasts).all(axis=1, keepdims=True)
    truth = np.where(has_failed, np.float32(np.nan), windows.truth)
    is_scored = ~np.isnan(truth).all(axis=1) & ~np.isnan(windows.series).all(axis=1)
    failures = f"the network gives NaN or infinity for {has_failed.sum():,} of {len(forecasts):,} windows"
    if is_scored.sum() < _LEAST_WINDOWS:
        cause = failures if has_failed.any() else "the data is nearly all gaps"
        raise CelltideError(f"{cause}, so there are too few errors to make bands from. Nothing was written.")
    if has_failed.any():
        log.warning("warning: %s. Does it divide by the deviation of a flat window, or take the log of 0?", failures)
    return replace(windows, truth=truth)


def _report_error(manifest: Manifest) -> None:
    scores = {name: score["nmae"] for name, score in manifest.scores["validation"].items()}
    error = scores.pop("model")
    naive = min(scores.values())
    log.info("on the data, the network's nMAE is %.3f, and the best naive rule's %.3f.", error, naive)
    if error > _SUSPECT_ERROR * naive:
        other_way = "If it was trained on standardised windows, pass" if manifest.takes_raw else "If not, leave out"
        question = "Was it trained on this KPI, unit and step" + ("" if manifest.takes_raw else ", standardised")
        warning = "warning: the network's error is %.3g deviations, and a naive rule's %.3g. %s? %s --standardised."
        log.warning(warning, error, naive, question, other_way)


def _bundle(network: Brought, name: str, corpus: Corpus, precision: str) -> bytes:
    _find_horizon(network)
    manifest = replace(network.manifest(PREFIX + name), trained_until=corpus.grid.end)
    windows = _sample(corpus, manifest)
    forecasts = _forecasts(network, manifest, windows)
    windows = _without_failures(windows, forecasts)
    manifest = calibrated(manifest, np.where(np.isfinite(forecasts), forecasts, np.float32(np.nan)), windows)
    _report_error(manifest)
    if network.takes_raw:
        network.probe_scales = scales_like(windows.series)
    return export_network(network, manifest, windows.parts(_JUDGED_WINDOWS)[0], precision=precision)


def bundle_of_module(module: nn.Module, bringing: Bringing) -> bytes:
    """The bundle of a trained module, or of a trained model of NeuralForecast."""
    name = type(module).__name__
    declared_window = None
    if is_neuralforecast(module):
        module = NeuralForecastModule(module)
        declared_window = module.window
    options = ReadOptions.from_keywords(bringing.reading)
    corpus = _read(bringing, options)
    window = _window(bringing, corpus.grid.period, declared_window)
    with ready_to_run(module) as ready:
        network = BroughtModule(_task(corpus, options, window), window, not bringing.standardised, ready)
        return _bundle(network, name, corpus, bringing.precision)


def bundle_of_onnx(file: OnnxFile, bringing: Bringing) -> bytes:
    """The bundle of an ONNX file."""
    path = file.path
    model = file.model
    given = OnnxInput.of(path, model.graph)
    options = ReadOptions.from_keywords(bringing.reading)
    corpus = _read(bringing, options)
    try:
        window = _window(bringing, corpus.grid.period, given.window)
        network = BroughtGraph(_task(corpus, options, window), window, not bringing.standardised, model, given)
        return _bundle(network, path.stem, corpus, bringing.precision)
    except CelltideError as error:
        raise FileError(path, str(error)) from None
