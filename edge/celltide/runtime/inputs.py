"""Opens the model and the data that a command's flags, or a function's keywords, name."""

import functools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from celltide.arrays import Ints
from celltide.data.panel import Panel
from celltide.data.readers import read_panel, read_pieces
from celltide.data.readers.in_memory import Source, as_sources, zone_of
from celltide.data.readers.options import FLAGS, ReadOptions
from celltide.data.times import parse_time, time_text
from celltide.errors import CelltideError, as_path, log, refuse_unknown
from celltide.runtime.bundle import Bundle
from celltide.runtime.forecasting import check_step, options_for
from celltide.runtime.loading import open_model
from celltide.runtime.model import Model
from celltide.runtime.plan import sign_of
from celltide.runtime.starter import STARTER, STARTER_NOTICE
from celltide.runtime.wild import WildReadings

if TYPE_CHECKING:
    from celltide.data.readers.side_table_sources import SideTable
    from celltide.runtime.graph_model import GraphModel

_MODEL_KEYWORDS = {"bundle", "graph", "engine", "precision", "threads", "max_cells"}


@dataclass
class Inputs:
    """What a command was given. `pairs` opens it, as models with the data that each is to read."""

    data: list[Source]
    bundle: Path | Model | None = None  # None: the starter
    graph: "SideTable | None" = None  # in place of a graph model's own
    engine: str | None = None
    precision: str | None = None
    threads: int = 1
    max_cells: int | None = None
    reading: dict[str, Any] = field(default_factory=dict)  # the reading flags that were given
    wild: WildReadings = field(default_factory=WildReadings)

    @classmethod
    def of(cls, data: object, keywords: Mapping[str, Any]) -> "Inputs":
        """Sorts keywords into those for the model and those for reading. None counts as not given."""
        given = {name: value for name, value in keywords.items() if value is not None}
        reading = {name: given.pop(name) for name in FLAGS if name in given}
        sources = [] if data is None else as_sources(data)
        if "bundle" not in given:  # a bundle keeps the clock that it learned
            frame_zone = zone_of(sources)
            if frame_zone:
                reading.setdefault("timezone", frame_zone)
        refuse_unknown(given.keys() - _MODEL_KEYWORDS, [*_MODEL_KEYWORDS, *FLAGS])
        if "bundle" in given and not isinstance(given["bundle"], Model):
            given["bundle"] = as_path(given["bundle"], "bundle")
        return cls(sources, reading=reading, **given)

    @property
    def options(self) -> ReadOptions:
        """The reading flags alone, without what a bundle remembers. The tables beside the data are read with these."""
        return ReadOptions.from_keywords(self.reading)

    def open(self, bundle: Bundle, kind: str | None = None) -> Model:
        """Opens a bundle as the flags say. `kind` is the KPI's, which a --kind flag overrides."""
        step = self.options.step if bundle.manifest.any_step else None
        bundle.adapt(step, self.reading.get("timezone"), self.reading.get("kind") or kind)
        return open_model(bundle, self.engine, self.precision, self.threads, self.max_cells)

    def model_of(self, given: Path | Model, kind: str | None = None) -> Model:
        """Opens a bundle's file as the flags say. A loaded model serves as it is, unless a flag asks for a change.

        It is then opened again, with its own settings where no flag differs. The caller's model never changes.
        """
        if not isinstance(given, Model):
            return self.open(Bundle(given), kind)
        if self._suits(given, kind):
            return given
        engine = self.engine or given.engine
        settings = replace(
            self,
            engine=engine,
            precision=self.precision or (given.precision if engine == given.engine else None),
            threads=given.threads if self.threads == 1 else self.threads,
            max_cells=self.max_cells or given.max_cells,
        )
        model = settings.open(given.bundle(), kind)
        if given.manifest.graph:
            cast("GraphModel", model).graph = cast("GraphModel", given).graph
        return model

    def _suits(self, model: Model, kind: str | None) -> bool:
        """Whether a loaded model is already as the flags ask. A --graph would change it, so that needs a copy."""
        task = model.manifest.task
        asked_and_present = [
            (self.engine, model.engine),
            (self.precision, model.precision),
            (None if self.threads == 1 else self.threads, model.threads),
            (self.max_cells, model.max_cells),
            (self.options.step if model.manifest.any_step else None, task.step),
            (self.reading.get("timezone"), task.timezone),
            (self.reading.get("kind") or kind, task.kpi_kind),
        ]
        return self.graph is None and all(asked in (None, present) for asked, present in asked_and_present)

    def pairs(self, whole: bool = False) -> Iterator[tuple[Model, Panel]]:
        """Each KPI of each piece of the data, with its model.

        A large network is read in pieces of some cells each. With `whole`, or for a graph model, there is one piece.
        """
        if isinstance(self.bundle, Model):
            yield from self.pairs_for(self.model_of(self.bundle), whole)
            return
        bundle = Bundle(self.bundle) if self.bundle else None
        if bundle and not bundle.manifest.any_step:
            yield from self.pairs_for(self.open(bundle), whole)
        else:
            yield from self._starter_pairs(self.bundle or STARTER, whole)

    def _starter_pairs(self, path: Path, whole: bool) -> Iterator[tuple[Model, Panel]]:
        """The starter takes its step and its kind from the data, so it is opened after that is read."""
        if self.graph is not None:
            raise CelltideError("the starter model takes no --graph.")
        if not self.bundle:
            log.info(STARTER_NOTICE)

        @functools.cache
        def starter_for(step: int, kind: str) -> Model:
            return self.open(Bundle(path).adapt(step), kind)

        for piece in self._pieces(replace(self.options, one_kpi=True), whole):
            for panel in piece.each_kpi():
                yield starter_for(panel.period, panel.kind), panel

    def only_pair(self) -> tuple[Model, Panel]:
        """The model and all the data, for a command that takes one KPI."""
        pair, *others = self.pairs(whole=True)
        if others:
            raise CelltideError("this takes one KPI. Give --kpi once.")
        return pair

    def pairs_for(self, model: Model, whole: bool = False) -> Iterator[tuple[Model, Panel]]:
        """As `pairs`, for a model that is open. The data is read as that model's training read its own."""
        task = model.manifest.task
        graph_model = cast("GraphModel", model) if model.manifest.graph else None
        if self.graph is not None:
            if graph_model is None:
                raise CelltideError(f"{model.manifest.model} sees one cell at a time, and takes no --graph.")
            self._give_graph(graph_model, self.graph)

        @functools.cache
        def model_for_kind(kind: str) -> Model:
            if self.bundle and self.graph is None:
                return self.model_of(self.bundle, kind)
            return model

        for piece in self._pieces(options_for(task, self.reading), whole or graph_model is not None):
            check_step(piece, task)
            if graph_model:
                graph_model.warn_of_mismatch(piece)
            panels = [piece] if len(task.kpis) > 1 else piece.each_kpi()
            for panel in panels:
                yield (model if _has_right_ceiling(model, panel) else model_for_kind(panel.kind)), panel

    def _give_graph(self, model: "GraphModel", source: "SideTable") -> None:
        from celltide.data.graph import read_graph

        options = replace(self.options, timezone=model.manifest.task.timezone)
        model.use_graph(read_graph(source, options=options))

    def _pieces(self, options: ReadOptions, whole: bool) -> Iterable[Panel]:
        options = replace(options, up_to_origin=True)
        return [read_panel(self.data, options)] if whole else read_pieces(self.data, options)

    def screened(self, model: Model, panel: Panel, firsts: Ints) -> Panel:
        """The Panel without the wild readings that the origins of `firsts` see. `wild` counts them for its warning."""
        earliest_step_seen = max(int(firsts[0]) - model.window, 0)
        return self.wild.without(panel, sign_of(model.manifest), model.window, earliest_step_seen)


def _has_right_ceiling(model: Model, panel: Panel) -> bool:
    """A model of a percentage caps its forecasts, so it suits no other kind of KPI, and the other way round."""
    task = model.manifest.task
    return task.first_version or (panel.kind == "percent") == (task.kpi_kind == "percent")


def time_of(since: object, model: Model) -> int | None:
    """A caller's time in seconds since 1970. One with no offset is in the model's zone."""
    if since is None:
        return None
    return parse_time(time_text(since), model.manifest.task.timezone)
