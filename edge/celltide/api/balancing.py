"""`celltide.imbalances`: the coming steps in which a cell is loaded and its neighbours have room."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from celltide.api import checks
from celltide.api.keywords import BundleOrModel, Data, Frame, Keywords, Steps, Table, Time, Unpack
from celltide.api.loading import path_or_model
from celltide.api.tables import frame_like
from celltide.api.wording import public
from celltide.arrays import Ints
from celltide.data.columns import Columns
from celltide.data.graph import read_graph
from celltide.data.readers.options import ReadOptions
from celltide.data.writing import plain
from celltide.decisions.imbalance import CHANCE, Imbalance, Rule, check_pair
from celltide.errors import CelltideError, FileError, listed, log
from celltide.evaluation.backtest import score_imbalance, validation_origins
from celltide.runtime.forecasting import first_steps
from celltide.runtime.inputs import Inputs, time_of


@public(Keywords)
def imbalances(
    data: Data,
    bundle: BundleOrModel | None = None,
    *,
    graph: Table,
    load: float,
    ratio: float = 2.0,
    chance: float = CHANCE,
    margin: float | None = None,
    neighbour_share: float = 0.0,
    neighbour_bundle: BundleOrModel | None = None,
    horizon: Steps | None = None,
    since: Time | None = None,
    scores: bool = False,
    **keywords: Unpack[Keywords],
) -> Frame:
    """Lists the coming steps in which a cell is loaded and its neighbours have room, as `celltide imbalance` does.

    Args:
        data: A path, a Panel, a frame of pandas, Polars or Arrow, or a list of those.
        bundle: A bundle's path, or a model from `load`. With none, the built-in starter model forecasts.
        graph: A table `source,target[,weight]`. A cell's two heaviest edges lead to its neighbours.
        load: A cell counts as loaded above this value, in the KPI's unit.
        ratio: The cell must also carry this many times the load of its busiest neighbour.
        chance: A step is listed if the chance that both hold is at least this.
        margin: Judges by the edges of the band of this coverage, in place of `chance`. 0 judges by the forecasts.
        neighbour_share: The share of a cell's edges, by weight, that a neighbour must exceed.
        neighbour_bundle: Another model, which forecasts the neighbours.
        horizon: How far ahead: a number of steps, or a span such as "1d". The default is the bundle's.
        since: Forecasts from every origin from this time on, and not only from the end of the data.
        scores: Gives the scores from `since` on, beside the naive rule's, in place of the steps.
        **keywords: How to read the data and which engine to run, as `celltide.Keywords` explains.

    Returns:
        A frame of the kind given, with the columns `cell`, `origin`, `time`, `load`, `ratio`, `neighbour`,
        `neighbour_load`, `total_ratio` and `chance`. With `scores`, it is the dict that `--json` prints.

    Example:
        >>> graph = celltide.make_graph(correlation="kpis.csv")
        >>> steps = celltide.imbalances("kpis.csv", graph=graph, load=100, horizon="1d")
    """
    if scores and since is None:
        raise CelltideError("scores=True needs since=, the time at which the test period begins.")
    search = Search(
        data,
        bundle=bundle,
        graph=graph,
        load=load,
        ratio=ratio,
        chance=chance,
        margin=margin,
        neighbour_share=neighbour_share,
        neighbour_bundle=neighbour_bundle,
        horizon=horizon,
        **keywords,
    )
    if scores:
        return plain(search.scores(since))
    return frame_like(data, [search.columns(since)])


# The arguments that `rule_of` reads. Flags and keywords have the same names.
_RULE_ARGUMENTS = ("graph", "load", "ratio", "margin", "chance", "neighbour_share")


def rule_of(arguments: Mapping[str, Any], options: ReadOptions) -> Rule:
    """Checks the arguments that say what an imbalance is, and reads the graph."""
    margin = arguments.get("margin")
    return Rule(
        load=checks.LOAD.checked("load", arguments["load"]),
        ratio=checks.RATIO.checked("ratio", arguments["ratio"]),
        margin=None if margin is None else checks.MARGIN.checked("margin", margin),
        chance=checks.CHANCE.checked("chance", arguments["chance"]),
        share=checks.SHARE.checked("neighbour_share", arguments["neighbour_share"]),
        graph=read_graph(arguments["graph"], options=options),
    )


class Search:
    """The data, the models and the rule of one search for imbalances. It takes the arguments of `imbalances`."""

    def __init__(self, data: Any, *, neighbour_bundle: Any = None, horizon: Any = None, **arguments: Any) -> None:
        inputs = Inputs.of(data, {name: value for name, value in arguments.items() if name not in _RULE_ARGUMENTS})
        self._rule = rule_of(arguments, inputs.options)
        self.model, self._panel = inputs.only_pair()
        self._neighbour_model = None
        if neighbour_bundle is not None:
            self._neighbour_model = inputs.model_of(path_or_model(neighbour_bundle, "neighbour_bundle"))
        check_pair(self.model, self._neighbour_model or self.model)
        self._check_cells(arguments["graph"])
        self._steps = self.model.steps(horizon)

    def columns(self, since: object) -> Columns:
        """The imbalanced steps that are expected from the last origin, or from each origin since a time."""
        return self._reported(first_steps(self._panel, time_of(since, self.model))).columns()

    def scores(self, since: object) -> dict[str, Any]:
        """The scores of the model and of the naive rule. Their tuned variants learn on the days before `since`."""
        origin_steps = first_steps(self._panel, time_of(since, self.model), self._steps)
        tested = self._reported(origin_steps)
        earlier_steps = validation_origins(origin_steps, self._steps)
        return score_imbalance(tested, self._from(earlier_steps) if len(earlier_steps) else None)

    def _from(self, origin_steps: Ints) -> Imbalance:
        return Imbalance(self._rule, self._panel, origin_steps, self.model, self._neighbour_model, self._steps)

    def _reported(self, origin_steps: Ints) -> Imbalance:
        """As `_from`, and tells the user which cells are judged."""
        imbalance = self._from(origin_steps)
        loaded = len(imbalance.cells)
        log.info("%d of %d cells are above --load at least a tenth of the time.", loaded, len(self._panel.cells))
        alone = imbalance.alone()
        if alone:
            log.warning("warning: no measured neighbour, so no verdict, for %s.", listed(alone))
        return imbalance

    def _check_cells(self, graph_argument: object) -> None:
        """Refuses a graph that has no cell of the data, and warns of single cells that the data lacks."""
        graph_cells = self._rule.graph.cells
        unknown = sorted(set(graph_cells) - set(self._panel.cells))
        if len(unknown) == len(graph_cells):
            problem = f"the data has none of its cells ({listed(unknown)})." if unknown else "it lists no edge."
            raise FileError(graph_argument if isinstance(graph_argument, str | Path) else "graph", problem)
        if unknown:
            log.warning(
                "warning: the graph names cells that the data lacks, which count as unmeasured: %s.", listed(unknown)
            )
