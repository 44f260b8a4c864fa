"""A network in each form that a bundle holds, and those forms on their engines."""

import math
from collections.abc import Collection
from dataclasses import replace

import onnx

from celltide import _native
from celltide.data.graph import Graph
from celltide.errors import CelltideError
from celltide.runtime.bundle import ONNX, PLANS, STEP_INPUTS
from celltide.runtime.engines import Engine
from celltide.runtime.engines.native import instruction_set
from celltide.runtime.engines.onnxruntime import OnnxRuntime
from celltide.runtime.manifest import Manifest
from celltide.runtime.plan import open_core, plan_bytes
from celltide_export.archive import archive, array_members
from celltide_export.foreign.graphs import Graphs, graphs_of
from celltide_export.foreign.networks import PREFIX as BROUGHT_PREFIX
from celltide_export.graphs import weighted_layers
from celltide_export.half import to_fp16
from celltide_export.lower import lower
from celltide_export.operands import Unsupported
from celltide_export.plan import Plan
from celltide_export.probe import made_up, make_probe
from celltide_export.quantize import OnnxQuantizer
from celltide_export.standardisation import step_constants, step_inputs, wrap
from celltide_export.trace import inputs_of, trace
from celltide_training.models.user_network import PREFIX as OWN_PREFIX
from celltide_training.network import Network
from celltide_training.windows import Batcher, Windows

PROBE_CELLS = 4
PROBE_STEPS = 8  # at most, of a network for any horizon

# The size of the example that is traced. It differs from the probe's, which so shows if the trace froze an axis.
_TRACED_CELLS = PROBE_CELLS + 1
_TRACED_STEPS = 3
_CALIBRATION_ROWS = 4096  # in one run


def _is_foreign(manifest: Manifest) -> bool:
    """Whether it is a user's network, and sees one cell at a time with a fixed horizon."""
    return manifest.model.startswith((OWN_PREFIX, BROUGHT_PREFIX)) and not manifest.graph and not manifest.stepwise


class Forms:
    """Traces a network, and gives it as ONNX graphs and as native plans, in each precision.

    `calibration` sets the scales of int8 in ONNX; without it, made-up windows do. Arguments named `layers`,
    `native` and `in_onnx` name the layers that are in int8. The engines work in UTC and with no ceiling, as
    probes and validation windows are.
    """

    def __init__(
        self, network: Network, manifest: Manifest, calibration: Windows | None = None, graph: Graph | None = None
    ) -> None:
        self.manifest = manifest.with_task(timezone=None, kpi_kind=None)
        self._lags = network.lags
        self._graph = graph
        self.own_cells = 0  # the cells that the network has weights for; 0 if it serves any cell
        if graph and manifest.graph and manifest.graph.fixed_cells:
            self.own_cells = len(graph.cells)
        self.steps = min(manifest.task.horizon, PROBE_STEPS) if manifest.stepwise else manifest.task.horizon
        self.probe = make_probe(network, self.manifest, self.own_cells or PROBE_CELLS, self.steps)

        batcher = Batcher(network, manifest)
        traced_steps = _TRACED_STEPS if manifest.stepwise else self.steps
        traced_cells = self.own_cells or _TRACED_CELLS
        example = made_up(
            self.manifest, traced_cells, seed=0, horizon=traced_steps, scales=network.probe_scales
        ).windows
        if _is_foreign(manifest):
            graphs = graphs_of(network, inputs_of(network, batcher(example.rows(slice(1)))))
        else:
            traced = trace(network, batcher(example))
            graphs = Graphs(any_cells=traced, one_cell=traced)
        self._core = graphs.any_cells
        self.has_half_layers = bool(weighted_layers(self._core))  # in the fp16 graph

        # A graph model runs on the cells of one origin at a time.
        parts = (calibration or example).parts(1 if manifest.graph else _CALIBRATION_ROWS)
        self.quantizer = OnnxQuantizer(self._core, [inputs_of(network, batcher(part)) for part in parts])

        self.plan: Plan | None = None
        self.onnx_only = graphs.refusal  # why there is no plan
        if graphs.one_cell:
            self._lower(graphs.one_cell)

    def _lower(self, graph: onnx.ModelProto) -> None:
        try:
            self.plan = lower(graph, self._lags, self.manifest, self.own_cells)
            self.on_native()  # the core refuses a plan that is past its limits
        except (Unsupported, CelltideError) as reason:
            self.plan = None
            self.onnx_only = str(reason).rstrip(".")

    def plan_bytes(self, manifest: Manifest, layers: Collection[str], precision: str, tolerance: float) -> bytes:
        """A whole native plan, which must meet its probe within `tolerance` when it is opened."""
        assert self.plan
        probe = replace(self.probe, tolerance=tolerance)
        return plan_bytes(manifest, self.plan.to_bytes(layers), probe, self._graph, precision)

    def on_native(self, layers: Collection[str] = (), isa: str = "") -> Engine:
        """The native engine, on the given instruction set or else on the fastest."""
        plan = self.plan_bytes(self.manifest, layers, "fp32", tolerance=math.inf)
        return open_core(self.manifest, plan, isa or instruction_set())

    def _onnx_body(self, precision: str, layers: Collection[str]) -> bytes:
        """The ONNX graph from raw windows to results. That of a stepwise network still lacks its tables."""
        core = to_fp16(self._core) if precision == "fp16" and self.has_half_layers else self.quantizer.build(layers)
        return wrap(core, self._lags, self.manifest)

    def for_any_horizon(self, precision: str, layers: Collection[str] = ()) -> bytes:
        """A whole ONNX graph. That of a stepwise network takes its tables as inputs."""
        table_inputs = step_inputs(self.manifest) if self.manifest.stepwise else b""
        return table_inputs + self._onnx_body(precision, layers)

    def on_onnx(self, layers: Collection[str] = (), precision: str = "int8") -> Engine:
        return OnnxRuntime(self.for_any_horizon(precision, layers), self.manifest)

    def engines(self, precision: str, native: Collection[str] = (), in_onnx: Collection[str] = ()) -> dict[str, Engine]:
        """Every engine at hand that has this precision, by the name that messages give it."""
        engines = {"ONNX Runtime": self.on_onnx(in_onnx, precision)}
        if self.plan and precision in PLANS:
            for isa in _native.isas():
                engines[f"the native engine ({isa})"] = self.on_native(native, isa)
        return engines

    def bundle(self, manifest: Manifest, native: Collection[str], in_onnx: Collection[str]) -> bytes:
        """The bundle's bytes. `manifest.export` must hold the tolerances."""
        tables = step_constants(self.manifest)
        members = {}
        for precision, file in ONNX.items():
            layers = in_onnx if precision == "int8" else ()
            members[file] = tables + self._onnx_body(precision, layers)
        if self.plan:
            for precision, file in PLANS.items():
                layers = native if precision == "int8" else ()
                members[file] = self.plan_bytes(manifest, layers, precision, manifest.export["tolerance"][precision])
        if manifest.stepwise:
            members[STEP_INPUTS] = step_inputs(self.manifest)
            manifest = replace(manifest, export=manifest.export | {"table_bytes": len(tables)})
        members |= array_members("probe", self.probe.to_arrays())
        if self._graph:
            members |= array_members("graph", self._graph.to_arrays())
        return archive(manifest, members)
