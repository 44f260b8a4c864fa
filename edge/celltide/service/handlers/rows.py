"""The routes that give rows: their query picks models, KPIs, cells and a format."""

import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import falcon
import numpy as np
from falcon import Request, Response

from celltide.arrays import Ints
from celltide.data.columns import Columns, as_times
from celltide.data.readers.parse.kpi_expressions import key
from celltide.errors import CelltideError, quoted
from celltide.service.answers import Answers
from celltide.service.cell_patterns import fitting_cells, has_wildcard
from celltide.service.handlers.messages import send
from celltide.service.handlers.models import served_model
from celltide.service.routes import ROW_ROUTES
from celltide.service.row_formats import CONTENT_TYPES, as_csv, as_json, as_line_protocol
from celltide.service.tables import Table
from celltide.service.worker import Worker

MAX_WILDCARD_PATTERNS = 64  # in one query, as each may have to be tried on every cell


class _Query(NamedTuple):
    """An empty list stands for all."""

    cell_patterns: list[str]
    model_names: list[str]
    kpi_keys: list[str]
    horizon: str | None
    format: str


class _Selection(NamedTuple):
    table: Table
    cell_indices: Ints | None  # None for all
    origin: int  # the start of the newest interval


class RowRoute:
    def __init__(self, worker: Worker, name: str) -> None:
        self._worker = worker
        self._name = name

    def on_get(self, request: Request, response: Response) -> None:
        if self._name not in self._worker.routes:
            needs = ROW_ROUTES[self._name].needs
            raise falcon.HTTPNotFound(description=f"/{self._name} is not configured: it needs {needs}.")
        query = self._parse(request)
        if query.horizon is None:
            selections = self._select(query)
        else:
            with self._worker.moving:  # another horizon is forecast from the history itself
                selections = self._select(query)
        send(response, self._body(selections, query.format), CONTENT_TYPES[query.format])

    def _parse(self, request: Request) -> _Query:
        allowed = ["cell", "model", "kpi", "format"]
        if self._name == "forecasts":
            allowed.append("horizon")
        unknown = request.params.keys() - allowed
        if unknown:
            raise CelltideError(f"the query takes {', '.join(allowed)}; not {quoted(min(unknown))}.")
        query = _Query(
            cell_patterns=list(dict.fromkeys(request.get_param_as_list("cell") or [])),
            model_names=request.get_param_as_list("model") or [],
            kpi_keys=[key(kpi) for kpi in request.get_param_as_list("kpi") or []],
            horizon=request.get_param("horizon"),
            format=request.get_param("format", default="json"),
        )
        if query.format not in CONTENT_TYPES:
            raise CelltideError(f"format must be one of {', '.join(CONTENT_TYPES)}; not {quoted(query.format)}.")
        if sum(map(has_wildcard, query.cell_patterns)) > MAX_WILDCARD_PATTERNS:
            raise CelltideError(f"a query may hold {MAX_WILDCARD_PATTERNS} cell patterns with wildcards.")
        for name in query.model_names:
            served_model(self._worker, name)
        return query

    def _select(self, query: _Query) -> list[_Selection]:
        selections = []
        for answers in self._chosen_answers(query):
            cells = _chosen_cells(query.cell_patterns, answers.cells)
            table = answers.routes.get(self._name) if query.horizon is None else answers.ahead(query.horizon, cells)
            if table:
                indices = None if cells is None else _indices(cells, table.cells)
                selections.append(_Selection(table, indices, answers.newest - answers.step))
        return selections

    def _chosen_answers(self, query: _Query) -> list[Answers]:
        chosen = self._worker.answers
        if query.model_names:
            chosen = [answers for answers in chosen if answers.name in query.model_names]
        if query.kpi_keys:
            chosen = [answers for answers in chosen if key(answers.kpi) in query.kpi_keys]
        if self._name != "features":
            return chosen
        first_by_kpi: dict[str, Answers] = {}  # features are the data's, so two models of one KPI give them once
        for answers in chosen:
            first_by_kpi.setdefault(key(answers.kpi), answers)
        return list(first_by_kpi.values())

    def _body(self, selections: list[_Selection], format_name: str) -> Iterator[bytes]:
        if format_name == "influx":
            return as_line_protocol(f"celltide_{self._name}", _parts(selections, needs_time=True))
        if format_name == "csv":
            names = selections[0].table.column_names() if selections else ROW_ROUTES[self._name].columns
            return as_csv(names, _parts(selections))
        return as_json(_parts(selections))


def _chosen_cells(patterns: Sequence[str], cells: Sequence[str]) -> list[str] | None:
    """Returns the cells that the patterns fit, in the patterns' order. With no pattern, it returns None."""
    if not patterns:
        return None
    chosen: dict[str, None] = {}
    for pattern in patterns:
        chosen |= dict.fromkeys(fitting_cells(pattern, cells))
    return list(chosen)


def _indices(chosen: Sequence[str], cells: Sequence[str]) -> Ints:
    index_of = {cell: index for index, cell in enumerate(cells)}
    return np.array([index_of[cell] for cell in chosen], np.intp)


def _parts(selections: list[_Selection], needs_time: bool = False) -> Iterator[Columns]:
    """Yields the selected rows. With `needs_time`, rows that have no time of their own get the origin."""
    now = time.time()
    for table, cell_indices, origin in selections:
        for part in table.parts(now, cell_indices):
            if needs_time and part.keys().isdisjoint({"time", "origin", "start"}):
                part["time"] = as_times(np.full(len(part["cell"]), origin))
            yield part
