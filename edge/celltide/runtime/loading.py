"""Opens a bundle on an engine, and proves that the engine gives the bundle's expected outputs."""

import os
import struct
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from celltide.data.times import seconds_in, steps_in
from celltide.errors import CelltideError, FileError, log, quoted
from celltide.runtime.bundle import ONNX, PLANS, Bundle
from celltide.runtime.engines import ENGINES, PRECISIONS, Engine
from celltide.runtime.engines.native import MAX_THREADS, ThreadedPlan, instruction_set
from celltide.runtime.manifest import Manifest
from celltide.runtime.model import Horizon, Model, horizon_advice
from celltide.runtime.plan import open_core, plan_bytes, program_of_version_1
from celltide.runtime.probe import Probe
from celltide.runtime.starter import STARTER

if TYPE_CHECKING:
    from celltide.runtime.engines.onnx_engine import OnnxEngine

_OTHER_STEP_SLACK = 3  # times the probe's tolerance, which export measured at the starter's stored step alone


def _as_recorded(manifest: Manifest) -> Manifest:
    """A probe is recorded in UTC, and with no ceiling for percentages."""
    return manifest.with_task(timezone=None, kpi_kind=None)


def _stored_probe(bundle: Bundle, precision: str) -> Probe:
    return Probe.from_arrays(_as_recorded(bundle.manifest), bundle.arrays("probe")).at(precision)


def _probe_at_step(bundle: Bundle, precision: str) -> Probe:
    """The probe for the step that the bundle is opened with.

    The starter's is stored for one step. At another, its windows are repeated to the new length, and the expected
    outputs come from the native engine, which proves itself on the stored probe.
    """
    probe = _stored_probe(bundle, precision)
    task = bundle.manifest.task
    if not bundle.manifest.any_step or task.step == bundle.fields["step"]:
        return probe
    repeated_steps = np.arange(-task.window, 0) % probe.windows.shape[1]
    probe = replace(probe, windows=probe.windows[:, repeated_steps])
    reference = open_core(probe.manifest, bundle.read(PLANS["fp32"]))
    return replace(probe, expected=probe.outputs(reference), tolerance=_OTHER_STEP_SLACK * probe.tolerance)


def prove(bundle: Bundle, engine: "OnnxEngine", name: str, precision: str, steps: int | None = None) -> None:
    """Replays the bundle's probe on an ONNX engine, and refuses one that misses the expected outputs.

    `steps` is the horizon of an engine that was built for another than the bundle's.
    """
    working_core = engine.core
    engine.core = open_core(_as_recorded(bundle.manifest))
    try:
        probe = _probe_at_step(bundle, precision).within(steps or bundle.manifest.task.horizon)
        error = probe.error(engine)
    except (ValueError, LookupError) as fault:
        raise FileError(bundle.path, f"its expected outputs cannot be replayed: {fault}") from None
    finally:
        engine.core = working_core
    if not error <= probe.tolerance:  # NaN fails too
        problem = f"{name} in {precision} is {error:.3g} from the bundle's expected outputs"
        allowed = f"where {probe.tolerance:.3g} is allowed"
        raise FileError(bundle.path, f"{problem}, {allowed}. The bundle or the engine is faulty.")


def _check_offered(bundle: Bundle, engine: str, precision: str) -> None:
    """Refuses an engine or a precision for which the bundle has no member."""
    if engine == "native" and PLANS["fp32"] not in bundle:
        reason = bundle.manifest.export["onnx_only"]
        way_out = "Use --engine onnxruntime"
        if bundle.fields["format_version"] == 1:
            way_out += ", or export its checkpoint again"
        raise FileError(bundle.path, f"the native engine cannot run this model: {reason}. {way_out}.")
    members = PLANS if engine == "native" else ONNX
    offered = [option for option, member in members.items() if member in bundle]
    if precision not in offered:
        raise FileError(bundle.path, f"the {engine} engine has this model in {', '.join(offered)}, not in {precision}.")


def _open_native(bundle: Bundle, precision: str, threads: int) -> Engine:
    """The core replays the probe itself."""
    plan = bundle.read(PLANS[precision])
    isa = instruction_set()
    try:
        if bundle.fields["format_version"] == 1:
            program = program_of_version_1(plan)
            plan = plan_bytes(bundle.manifest, program, _stored_probe(bundle, precision), None, precision)
        core = open_core(bundle.manifest, plan, isa)
    except (ValueError, LookupError, struct.error) as error:
        raise FileError(bundle.path, str(error)) from None
    if threads == 1 or bundle.manifest.graph:  # a graph's cells cannot be shared out
        return core
    return ThreadedPlan(core, threads)


def _open_engine(bundle: Bundle, name: str, precision: str, threads: int, max_cells: int | None) -> Engine:
    _check_offered(bundle, name, precision)
    if name == "native":
        return _open_native(bundle, precision, threads)
    engine: OnnxEngine
    if name == "onnxruntime":
        from celltide.runtime.engines.onnxruntime import OnnxRuntime

        engine = OnnxRuntime(bundle.onnx_for_any_horizon(precision), bundle.manifest, threads)
    else:
        from celltide.runtime.engines.tensorrt import TensorRT

        engine = TensorRT(bundle, precision, max_cells)
    prove(bundle, engine, name, precision)
    return engine


def engine_steps(manifest: Manifest, horizon: Horizon) -> int:
    """The steps that an engine for this horizon gives. Only a stepwise network can give another than its own."""
    task = manifest.task
    steps = task.horizon if horizon is None else steps_in(horizon, task.step)
    if steps > manifest.max_horizon:
        problem = f"a horizon of {steps} steps does not fit this model, which reaches {manifest.max_horizon}"
        raise CelltideError(f"{problem}. {horizon_advice(steps, task.step, manifest)}.")
    if steps != task.horizon and not manifest.stepwise:
        problem = f"an engine of {manifest.model} gives all its {task.horizon} steps"
        raise CelltideError(f"{problem}. Leave --horizon out, and read the first {steps}.")
    return steps


def proven_engine(
    bundle: Bundle, precision: str | None = None, max_cells: int | None = None, horizon: Horizon = None
) -> bytes:
    """A TensorRT engine, which has passed the bundle's probe if there is a GPU to run it on."""
    from celltide.runtime.engines.tensorrt import TensorRT, gpu_at_hand
    from celltide.runtime.engines.tensorrt_build import build_engine

    steps = engine_steps(bundle.manifest, horizon)
    precision = precision or bundle.manifest.export["precision"]
    built = build_engine(bundle, precision, max_cells, steps=steps)
    if gpu_at_hand():
        prove(bundle, TensorRT(bundle, precision, max_cells, built, steps), "tensorrt", precision, steps)
    else:
        log.warning("warning: there is no GPU here to run the probe on, so the engine is unproven.")
    return built


def _check_choice(value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise CelltideError(f"{quoted(str(value))} is not one of {', '.join(choices)}.")


def open_model(
    bundle: Bundle,
    engine: str | None = None,
    precision: str | None = None,
    threads: int = 1,
    max_cells: int | None = None,
) -> Model:
    """Opens a bundle on an engine: by default the native one, if the bundle has a plan for it."""
    if not engine:
        engine = "native" if PLANS["fp32"] in bundle else "onnxruntime"
    if not precision:  # on ONNX Runtime, int8 slows these small layers down
        precision = "fp32" if engine == "onnxruntime" else str(bundle.manifest.export["precision"])
    _check_choice(engine, ENGINES)
    _check_choice(precision, PRECISIONS)
    if not isinstance(threads, int | np.integer) or not 1 <= threads <= MAX_THREADS:
        raise CelltideError(f"threads must be from 1 to {MAX_THREADS}.")
    runner = _open_engine(bundle, engine, precision, threads, max_cells)
    if bundle.manifest.graph is None:
        return Model(bundle, runner, engine, precision, threads, max_cells)
    from celltide.runtime.graph_model import GraphModel

    return GraphModel(bundle, runner, engine, precision, threads, max_cells)


def load(
    path: str | os.PathLike[str] | None = None,
    engine: str | None = None,
    precision: str | None = None,
    *,
    threads: int = 1,
    max_cells: int | None = None,
    step: object = None,
    timezone: str | None = None,
    kind: str | None = None,
) -> Model:
    """Opens a bundle, or with no path the starter for a `step`. An engine that cannot run it is an error."""
    if path is None and step is None:
        raise CelltideError('give a bundle, or for the starter model a step, as in load(step="15min").')
    if not isinstance(path, str | os.PathLike | None):
        raise CelltideError(f"a bundle is named by its path, not by {type(path).__name__}.")
    bundle = Bundle(STARTER if path is None else Path(path))
    bundle.adapt(None if step is None else seconds_in(step), timezone, kind)
    return open_model(bundle, engine, precision, threads, max_cells)
