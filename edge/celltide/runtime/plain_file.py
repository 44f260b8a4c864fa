"""What a plain ONNX file says of itself, and the feed that is made from that (docs/onnx.md)."""

import functools
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from celltide import _native
from celltide.arrays import Floats, Ints, as_floats
from celltide.data.graph import EDGE, Graph
from celltide.data.times import HOUR, origin_seconds, utc_offsets
from celltide.errors import CelltideError, FileError, listed
from celltide.runtime.bundle import fingerprint
from celltide.runtime.engines import Extras, Feeds, Wanted
from celltide.runtime.engines.onnx_engine import prepared
from celltide.runtime.idle_windows import thresholds
from celltide.runtime.manifest import Manifest
from celltide.runtime.model import DEFAULT_COVERAGE
from celltide.runtime.neighbours import NeighbourFeed
from celltide.runtime.plan import open_core
from celltide.runtime.protobuf import metadata_value

FORMAT_VERSION = 1
METADATA_KEY = "celltide"
_MAX_CLOCK_CHANGE = 2 * HOUR  # as in the core
_REMEMBERED_FILES = 8


@dataclass(frozen=True)
class PlainFile:
    """The description in a plain file's metadata."""

    manifest: Manifest  # at the file's step, time zone and kind
    steps: int  # of the file's forecast
    inputs: tuple[str, ...]
    graph: Graph | None
    bundle_fingerprint: str

    def to_metadata(self) -> str:
        """JSON with a hash of its own. It leaves out the parts of the manifest that no feed depends on."""
        manifest = replace(self.manifest, calibration={}, scores={}, export={})
        fields = {
            "format_version": FORMAT_VERSION,
            "steps": self.steps,
            "inputs": self.inputs,
            "bundle": self.bundle_fingerprint,
            "manifest": manifest.to_json(),
            "graph": _graph_to_json(self.graph) if self.graph else None,
        }
        return json.dumps(fields | {"fingerprint": fingerprint(fields)})

    @classmethod
    def from_metadata(cls, text: str | bytes) -> "PlainFile":
        fields = json.loads(text)
        if fields["format_version"] > FORMAT_VERSION:
            versions = f"format version {fields['format_version']}; this celltide reads up to {FORMAT_VERSION}"
            raise CelltideError(f"the file has the newer {versions}. Upgrade celltide.")
        if fields["fingerprint"] != fingerprint(fields):
            raise CelltideError("its metadata was altered: the hash does not match. Export the file again.")
        return cls(
            manifest=Manifest.from_json(fields["manifest"]),
            steps=fields["steps"],
            inputs=tuple(fields["inputs"]),
            graph=_graph_from_json(fields["graph"]) if fields["graph"] else None,
            bundle_fingerprint=fields["bundle"],
        )

    @functools.cached_property
    def _core(self) -> _native.Core:
        return open_core(self.manifest)

    @property
    def fixed_cells(self) -> tuple[str, ...]:
        """The cells that the network has weights for, in the order of its rows. Empty if it serves any cell."""
        needs = self.manifest.graph
        return self.graph.cells if self.graph and needs and needs.fixed_cells else ()

    @property
    def network_steps(self) -> int:
        """The steps that the network gives. Across a clock change, a forecast may read some past its own last one."""
        if not self.manifest.stepwise:
            return self.manifest.task.horizon
        if "leads" in self.inputs:
            return self.steps + _MAX_CLOCK_CHANGE // self.manifest.task.step
        return self.steps

    def feed(self, history: Any, origin: Any, cells: Sequence[str] | None = None, graph: Graph | None = None) -> Feeds:
        """The file's inputs for raw histories with NaN for gaps. `graph` replaces a graph model's own."""
        history = np.atleast_1d(as_floats(history, "history"))
        extras = self._graph_extras(len(history), origin_seconds(origin), cells, graph)
        feeds = prepared(self._core, history, origin, self.steps, extras).feeds
        feeds["history"][self._is_silent(history, origin, extras)] = np.nan
        if "leads" in self.inputs:
            feeds["leads"] = np.tile(self._leads(origin_seconds(origin)), (len(history), 1))
        return {name: feeds[name] for name in self.inputs}

    def _is_silent(self, history: Floats, origin: Any, extras: Extras | None) -> Any:
        """Which cells have no reading that the core accepts. It gives those NaN, whatever a network says."""
        manifest = self.manifest
        # Enough for the first step ahead, which a clock change may move.
        width = manifest.task.horizon + len(manifest.details)
        if manifest.stepwise:
            width = len(manifest.stepwise.levels) * (1 + _MAX_CLOCK_CHANGE // manifest.task.step)
        outputs = np.zeros((len(history), width), np.float32)
        wanted = Wanted.DETAILS if manifest.idle else Wanted.FORECAST
        (result,) = self._core.run(history, origin, 1, extras, DEFAULT_COVERAGE, wanted, outputs)
        return np.isnan(result[:, 0])

    def _leads(self, origin: int) -> Ints:
        """For each step of the forecast, how many steps of the local clock it lies ahead of the origin."""
        task = self.manifest.task
        steps_ahead = np.arange(self.steps + 1)
        offsets = utc_offsets(task.timezone, origin + task.step * steps_ahead)
        shifts = np.trunc((offsets - offsets[0]) / task.step)
        return np.clip(steps_ahead + shifts, 1, self.network_steps)[1:].astype(np.int32)

    def _graph_extras(self, rows: int, origin: int, cells: Sequence[str] | None, graph: Graph | None) -> Extras | None:
        """A graph model's neighbour tables and idle thresholds, for rows in the caller's order."""
        manifest = self.manifest
        if not (manifest.graph and self.graph):
            if graph:
                raise CelltideError(f"{manifest.model} sees one cell at a time, and takes no --graph.")
            return None
        if graph and self.fixed_cells:
            raise CelltideError(f"{manifest.model} has learned its graph's edges. Train again for a new graph.")
        names = self.graph.cells if cells is None else tuple(cells)
        self._check_names(names, rows)
        # A bundle sees the cells in the order of their names, which settles ties between neighbours.
        ordered = self.fixed_cells or tuple(sorted(names))
        neighbour_feed = NeighbourFeed((graph or self.graph).between(ordered), manifest.graph, manifest.task.step)
        neighbours, weights = neighbour_feed.tables(origin)
        place_of = {cell: place for place, cell in enumerate(ordered)}
        place_by_row = np.array([place_of[name] for name in names], np.intp)
        row_by_place = np.argsort(place_by_row)
        return Extras(
            neighbours=row_by_place[neighbours[place_by_row]].astype(np.int32),
            weights=weights[place_by_row],
            idle_below=thresholds(manifest.idle, names) if manifest.idle else None,
        )

    def _check_names(self, names: tuple[str, ...], rows: int) -> None:
        if self.fixed_cells and (names != self.fixed_cells or rows != len(names)):
            problem = f"{self.manifest.model} takes a row for each of its {len(self.fixed_cells):,} cells"
            order = f"in this order: {listed(self.fixed_cells)}"
            raise CelltideError(f"{problem}, {order}. Give a row of NaN for a cell with no data.")
        if len(set(names)) < len(names):
            raise CelltideError("a cell is named twice.")
        if rows != len(names):
            raise CelltideError(f"history has {rows:,} rows for {len(names):,} cells. Name its rows with `cells`.")


def _graph_to_json(graph: Graph) -> dict[str, Any]:
    return {"cells": graph.cells, **{column: graph.edges[column].tolist() for column in graph.edges.dtype.names or ()}}


def _graph_from_json(fields: dict[str, Any]) -> Graph:
    edges = np.zeros(len(fields["source"]), EDGE)
    for column in EDGE.names or ():
        edges[column] = fields[column]
    return Graph(tuple(fields["cells"]), edges)


@functools.lru_cache(_REMEMBERED_FILES)
def _described_by(metadata: bytes) -> PlainFile:
    """A caller asks for a feed at every step, so the description and its core are kept."""
    return PlainFile.from_metadata(metadata)


def read_plain_file(path: Path) -> PlainFile:
    """Reads the description of a file that `celltide export` wrote. The graph itself is not read."""
    way_out = "`celltide export BUNDLE --out FILE.onnx` writes one"
    try:
        if not path.is_file():
            raise CelltideError(f"no such ONNX file. {way_out}.")
        with path.open("rb") as file:
            metadata = metadata_value(file, METADATA_KEY)
        if metadata is None:
            raise CelltideError(f"this is not a plain ONNX file of celltide's, as it lacks the metadata. {way_out}.")
        return _described_by(metadata)
    except OSError as error:
        raise FileError(path, f"cannot be read: {error.strerror}.") from None
    except CelltideError as error:
        raise FileError(path, str(error)) from None
    except (ValueError, LookupError, TypeError, RecursionError) as error:
        raise FileError(path, f"this is not a plain ONNX file, or it is damaged ({error}). {way_out}.") from None
