"""The functions of `import celltide`, for frames and files alike. Their keywords are the commands' flags.

A command calls the same function, or for a table of results the one that ends in `_in_columns`.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from celltide.arrays import Ints
from celltide.data.columns import Coded, Columns, along
from celltide.data.frames import as_frame
from celltide.data.limits import limits_for, read_limits
from celltide.data.panel import Panel
from celltide.data.readers import read_panel
from celltide.data.readers.in_memory import as_sources, zone_of
from celltide.data.readers.options import ReadOptions
from celltide.data.times import steps_in
from celltide.data.writing import plain
from celltide.decisions.clusters import Centres
from celltide.decisions.rows import forecast_columns, idle_columns
from celltide.decisions.sleep import idle_rule, idle_windows, kept_awake
from celltide.decisions.unusual import FALSE_ALERTS, LOOK_BACK, believable, lasting_spells, spell_columns, spells_since
from celltide.errors import CelltideError, as_path, listed, log, refuse_unknown, require
from celltide.evaluation.backtest import add_scores, score_idle, warn_if_trained_on
from celltide.evaluation.scores import ForecastScores
from celltide.runtime.bands import Forecast
from celltide.runtime.engines import Extras, Wanted
from celltide.runtime.forecasting import first_steps, histories, results, slices
from celltide.runtime.idle_windows import thresholds
from celltide.runtime.inputs import Inputs, time_of
from celltide.runtime.model import Horizon, Model
from celltide.runtime.window import cut


def read(data: Any, **options: Any) -> Panel:
    """Reads files, folders or frames. The options are the reading flags, as in `kpi="a+b", step="1h"`."""
    sources = as_sources(data)
    return read_panel(
        sources, ReadOptions.from_keywords(options | {"timezone": options.get("timezone") or zone_of(sources)})
    )


def _several_kpis(inputs: Inputs, model: Model) -> bool:
    return len(inputs.options.expressions) > 1 and len(model.manifest.task.kpis) <= 1


def _warn_of(what: str, cells: list[str]) -> None:
    if cells:
        log.warning("warning: %s.", what.format(listed(dict.fromkeys(cells))))


def _expert_columns(model: Model, panel: Panel, firsts: Ints, steps: int) -> Columns:
    weights = np.stack([model.expert_weights(*at)[:, :steps] for at in histories(panel, firsts, model.window)], axis=1)
    names = dict.fromkeys(name.partition("@")[0] for name in model.manifest.details)
    return dict(zip(names, np.moveaxis(weights, 3, 0), strict=True))


def forecasts_in_columns(
    data: Any,
    *,
    horizon: Horizon = None,
    since: object = None,
    coverage: float = 0.8,
    above: object = None,
    experts: bool = False,
    **flags: Any,
) -> Iterator[Columns]:
    inputs, unmeasured, silent, unlimited = Inputs.of(data, flags), list[str](), list[str](), list[str]()
    limits = None if above is None else read_limits(above, "--above", inputs.options)
    for model, piece in inputs.pairs():
        firsts, steps = first_steps(piece, time_of(since, model)), model.steps(horizon)
        inputs.screened(model, piece, firsts)
        for panel in slices(model, piece, len(firsts) * steps):
            extras = None if limits is None else Extras(limits_for(limits, panel.cells))
            found = results(
                model,
                panel,
                firsts,
                steps,
                extras,
                coverage,
                Wanted.FORECAST | Wanted.BAND | Wanted.CHANCE * bool(extras),
            )
            more = _expert_columns(model, panel, firsts, steps) if experts else {}
            more |= {"chance": found[4]} if extras else {}
            more |= {"kpi": along(panel.kpis, 0, 3)} if _several_kpis(inputs, model) else {}
            empty = np.isnan(found[0]).any(axis=(1, 2))
            quiet = np.isnan(cut(panel.values[:, :, 0], panel.steps, model.manifest.task.day)).all(axis=1)
            unmeasured += itertools.compress(panel.cells, np.asarray(empty))
            silent += itertools.compress(panel.cells, np.asarray(quiet & ~empty))
            unlimited += [cell for cell in panel.cells if cell not in limits] if isinstance(limits, dict) else []
            yield forecast_columns(panel, firsts, Forecast(*found[:4]), **more)
    inputs.wild.warn()
    _warn_of("no measurement in the window, so no forecast, for {}", unmeasured)
    _warn_of("no measurement in the last day for {}; their forecasts rest on older data", silent)
    _warn_of("--above has no limit, so there is no chance, for {}", unlimited)


def idle_in_columns(
    data: Any,
    *,
    idle_below: object = None,
    horizon: Horizon = None,
    since: object = None,
    confidence: float | None = None,
    keep_awake: str | Sequence[str] = (),
    **flags: Any,
) -> Iterator[Columns]:
    inputs = Inputs.of(data, flags)
    below = None if idle_below is None else read_limits(idle_below, "--idle-below", inputs.options, positive=True)
    model, whole = inputs.only_pair()
    thresholds(idle_rule(model, below, horizon), whole.cells)
    firsts, awake = first_steps(whole, time_of(since, model)), kept_awake(keep_awake, whole.cells)
    inputs.screened(model, whole, firsts)
    for panel in slices(model, whole, len(firsts) * model.steps(horizon)):
        yield idle_columns(panel, firsts, *idle_windows(model, panel, firsts, confidence, awake, below, horizon))
    inputs.wild.warn()


def unusual_in_columns(
    data: Any, *, since: object = None, false_alerts: float = FALSE_ALERTS, **flags: Any
) -> Iterator[Columns]:
    inputs = Inputs.of(data, flags)
    for model, raw in inputs.pairs():
        first = raw.steps if since is None else int(first_steps(raw, time_of(since, model))[0])
        panel = believable(raw, inputs.screened(model, raw, np.array([first - LOOK_BACK * model.manifest.task.season])))
        found = spells_since(model, panel, first, false_alerts) if since else lasting_spells(model, panel, false_alerts)
        kpi: Columns = (
            {"kpi": Coded(panel.kpis, np.zeros(len(found), np.int32))} if _several_kpis(inputs, model) else {}
        )
        yield spell_columns(panel, found) | kpi
    inputs.wild.warn()


def _like(data: Any) -> Any:
    return data[0] if isinstance(data, list | tuple) and data else data


def forecast(data: Any, bundle: Any = None, **flags: Any) -> Any:
    """A frame of the kind given, with the columns of `celltide forecast`. With no bundle, the starter forecasts."""
    return as_frame(forecasts_in_columns(data, bundle=bundle, **flags), _like(data))


def unusual(data: Any, bundle: Any = None, **flags: Any) -> Any:
    """A frame with the columns of `celltide unusual`."""
    return as_frame(unusual_in_columns(data, bundle=bundle, **flags), _like(data))


def evaluate(
    data: Any,
    bundle: Any = None,
    *,
    since: object = None,
    horizon: Horizon = None,
    every: Horizon = None,
    coverage: float = 0.8,
    clusters: Any = None,
    idle_below: object = None,
    confidence: float | None = None,
    keep_awake: str | Sequence[str] = (),
    **flags: Any,
) -> dict[str, Any]:
    """The JSON of `celltide evaluate`. Several KPIs give the first one's scores, and each one's under `kpis`."""
    if since is None:
        raise CelltideError("say where the test period begins, with since=.")
    inputs, centres = (
        Inputs.of(data, flags | {"bundle": bundle}),
        clusters and Centres.load(as_path(clusters, "clusters")),
    )
    below = None if idle_below is None else read_limits(idle_below, "--idle-below", inputs.options, positive=True)
    found, scores, labels = dict[str, dict[str, Any]](), dict[str, ForecastScores](), dict[str, int]()
    for model, panel in inputs.pairs(whole=below is not None):
        start, steps, kpi = time_of(since, model) or 0, model.steps(horizon), panel.kpis[0]
        if not found:
            warn_if_trained_on(model, start)
        found[kpi] = {
            "name": model.manifest.model,
            "engine": model.engine,
            "precision": model.precision,
            "horizon": steps,
        }
        if model.manifest.idle or below is not None:
            found[kpi] |= score_idle(
                model, panel, start, confidence, kept_awake(keep_awake, panel.cells), below, horizon
            )
            continue
        firsts = first_steps(panel, start, steps, steps_in(every or 1, panel.period))
        tame = inputs.screened(model, panel, np.zeros(1, np.int64))
        add_scores(
            scores.setdefault(kpi, ForecastScores(coverage, model.window)), model, panel, tame, firsts, coverage, steps
        )
        if centres:
            labels |= zip(panel.cells, centres.label_panel(tame.before(start)).tolist(), strict=True)
    inputs.wild.warn()
    for kpi, own in scores.items():
        found[kpi] |= own.summary() | ({"nmae_by_cluster": own.by_cluster(labels)} if centres else {})
    rows = [{**own, "kpi": kpi} for kpi, own in found.items()]
    return plain(rows[0] | ({"kpis": rows} if len(rows) > 1 else {}))


def _of_the_workstation(name: str) -> Callable[..., Any]:
    from importlib.metadata import entry_points

    point = next(iter(entry_points(group="celltide.functions", name=name)), None)
    if point is None:
        raise CelltideError(f"celltide.{name} needs the package to be installed, with the 'train' extra.")
    return getattr(require(point.module), point.attr)


def train(data: Any, out: Any = None, **flags: Any) -> dict[str, Any]:
    """Writes a checkpoint, and gives its validation scores. `model` is a name or your own class, and `set` a dict."""
    return _of_the_workstation("train")(data, out, **flags)


def export(checkpoint: Any, out: Any = None, **flags: Any) -> None:
    """Writes a verified bundle. For your own network, give its class again as `model`."""
    refuse_unknown(flags.keys() - {"precision", "model", "tensorrt"}, ["precision", "model", "tensorrt"])
    _of_the_workstation("export")(checkpoint, out, **flags)
