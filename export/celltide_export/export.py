"""From a checkpoint to a bundle's bytes, with every check made on the way."""

import math
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from celltide.data.graph import Graph
from celltide.errors import CelltideError, listed, log
from celltide.runtime.bundle import Bundle
from celltide.runtime.engines import Engine, Extras, Wanted
from celltide.runtime.engines.tensorrt import gpu_at_hand
from celltide.runtime.loading import open_model
from celltide.runtime.manifest import Manifest
from celltide_export import verify
from celltide_export.foreign.networks import Brought, BroughtGraph, BroughtModule
from celltide_export.forms import PROBE_CELLS, Forms
from celltide_export.probe import make_probe, raw_unit
from celltide_training.checkpoint import Checkpoint
from celltide_training.network import BundleCost, Network
from celltide_training.validation import outputs_of
from celltide_training.windows import Batcher, Windows

PRECISIONS = ("auto", "int8", "fp32")

# Loading replays the probe, and allows this many times the error that export saw, but no less than the least.
_TOLERANCE_MARGIN = 3
_LEAST_TOLERANCE = {"fp32": verify.FP32_TOLERANCE, "fp16": 0.05, "int8": 0.1}  # in deviations of the window
_HALF_ARITHMETIC_CELLS = 64  # that check is too slow for a model that is tied to more cells
_FAR_STEPS = 200  # how far ahead a network for any horizon is compared with PyTorch
_NAMED_LAYERS = 20  # in a message
_AT_A_JUMP = 0.005  # the share of real windows that may lie so near a threshold of the network that rounding decides
_WHY_TRACES_DIFFER = (
    " A trace cannot follow Python's `if` on a tensor's values (use torch.where), state that outlasts a call,"
    " random draws, or one cell's effect on another."
)

_TIMED_CALLS = 300
# Weights that were never trained pack smaller, and a trained model's manifest holds its calibration too.
_TRAINED_SIZE_FACTOR = 1.15
_CALIBRATION_KB = 2
_PYTHON_CALL_US = 0.3  # what a user's call takes beyond the engine's


def export(checkpoint: Checkpoint, precision: str = "auto", own: type[Network] | None = None) -> bytes:
    """The bytes of a bundle that has passed every check. `own` is the class of a network that is not built in."""
    return export_network(checkpoint.network(own), checkpoint.manifest, checkpoint.sample, checkpoint.graph, precision)


def export_network(
    network: Network, manifest: Manifest, sample: Windows, graph: Graph | None = None, precision: str = "auto"
) -> bytes:
    """As `export`, from a checkpoint's parts. The lower precisions are judged on the windows of `sample`."""
    if precision not in PRECISIONS:
        raise CelltideError(f"precision must be one of {', '.join(PRECISIONS)}, not {precision!r}.")
    torch.set_num_threads(1)
    forms = Forms(network, manifest, sample, graph)
    if forms.onnx_only:
        problem = f"the bundle has no native plan, so it is for ONNX Runtime and TensorRT only: {forms.onnx_only}"
        log.warning("warning: %s. For the native engine and C, keep to the layers of docs/export.md.", problem)

    exact_engine = _check_exact(forms, network)
    judge = verify.Judge(sample, forms.manifest, exact_engine)
    is_brought = isinstance(network, Brought)
    if is_brought:
        _check_on_data(forms, network, judge, exact_engine)
    int8 = _choose_int8(forms, judge, strict=precision == "int8")
    half_cost = _half_if_harmless(forms, judge) if is_brought else _check_half(forms, judge)

    native_layers = int8["native"].layers if forms.plan else []
    onnx_layers = int8["onnx"].layers
    if precision == "auto":
        precision = "int8" if native_layers else "fp32"
    facts: dict[str, Any] = {
        "precision": precision,
        "onnx_only": forms.onnx_only,
        "tolerance": _tolerances(forms, native_layers, onnx_layers),
        "fp16_cost": round(half_cost, 5),
        "int8_cost": {engine: round(choice.cost, 5) for engine, choice in int8.items()},
        "kept_in_float": {engine: choice.kept_in_float for engine, choice in int8.items()},
    }
    manifest = replace(manifest, export=facts)
    bundle = Bundle(Path("the new bundle"), forms.bundle(manifest, native_layers, onnx_layers))
    open_model(bundle)  # which replays the probe, as a box will
    _try_on_gpu(bundle)
    return bundle.data


def _check_exact(forms: Forms, network: Network) -> Engine:
    """Checks that every engine agrees with PyTorch in fp32, and returns one of them."""
    manifest = forms.manifest
    engines = forms.engines("fp32")
    probes = [forms.probe]
    if not forms.own_cells:  # a trace can freeze the number of cells, so several are tried
        steps = min(manifest.max_horizon, _FAR_STEPS) if manifest.stepwise else forms.steps
        probes += [make_probe(network, manifest, cells, steps) for cells in verify.CELL_COUNTS]
    if not np.isfinite(forms.probe.expected).all():
        raise CelltideError("the network gives NaN or infinity for a plain daily wave. Nothing was written.")
    original = "the ONNX file" if isinstance(network, BroughtGraph) else "PyTorch"
    advice = _WHY_TRACES_DIFFER if isinstance(network, BroughtModule) else ""
    largest_error = verify.check_agreement(engines, probes, verify.FP32_TOLERANCE, original, advice)
    log.info("in fp32, every engine is within %.1e deviations of %s.", largest_error, original)
    return engines["ONNX Runtime"]


def _check_on_data(forms: Forms, network: Network, judge: verify.Judge, exact_engine: Engine) -> None:
    """Checks a network that was trained elsewhere on real windows too, where its code may take other branches."""
    windows = judge.sample
    batcher = Batcher(network, forms.manifest)
    one_by_one = [batcher(windows.rows(slice(row, row + 1))) for row in range(len(windows.history))]
    expected = outputs_of(network, one_by_one)  # in a batch, all windows would take one branch
    is_number = np.isfinite(expected).all(axis=1)
    unit = raw_unit(windows, expected)
    engines = {"ONNX Runtime": exact_engine} | ({"the native engine": forms.on_native()} if forms.plan else {})
    for name, engine in engines.items():
        errors = (np.abs(judge.outputs(engine) - expected) / unit).max(axis=1)[is_number]
        differing = np.count_nonzero(~(errors <= verify.FP32_TOLERANCE))
        if differing > _AT_A_JUMP * len(errors):
            problem = f"{name} differs from the network on {differing} of {len(errors)} windows of the data"
            advice = _WHY_TRACES_DIFFER if isinstance(network, BroughtModule) else ""
            raise CelltideError(f"{problem}, by up to {errors.max():.3g} deviations.{advice} Nothing was written.")


def _choose_int8(forms: Forms, judge: verify.Judge, strict: bool) -> dict[str, verify.Int8Choice]:
    """The layers to put in int8, for "onnx" and, if there is a plan, for "native"."""
    choices = {}
    if forms.plan:
        choices["native"] = verify.choose_int8("the native engine", forms.plan.layers, forms.on_native, judge, strict)
    choices["onnx"] = verify.choose_int8("ONNX Runtime", forms.quantizer.layers, forms.on_onnx, judge, strict)
    for engine, choice in choices.items():
        kept = f"; kept in float: {listed(choice.kept_in_float, _NAMED_LAYERS)}" if choice.kept_in_float else ""
        log.info("int8 (%s) changes the validation error by %+.2f%%%s.", engine, 100 * choice.cost, kept)
    return choices


def _check_half(forms: Forms, judge: verify.Judge) -> float:
    """Checks the fp16 graph, and returns the share by which it raises the validation error."""
    half_cost = judge.cost(forms.on_onnx(precision="fp16"))
    if half_cost > verify.MAX_COST:
        raise CelltideError(f"fp16 raises the validation error by {half_cost:.1%}; 1% is allowed. Nothing was written.")
    if forms.has_half_layers and forms.own_cells <= _HALF_ARITHMETIC_CELLS:
        engine = verify.HalfArithmetic(forms.for_any_horizon("fp16"), forms.manifest)
        verify.check_agreement({"fp16 arithmetic": engine}, [forms.probe], _LEAST_TOLERANCE["fp16"])
    return half_cost


def _half_if_harmless(forms: Forms, judge: verify.Judge) -> float:
    """As `_check_half`, but a network that fails keeps fp32 in its fp16 graph. Raw byte counters overflow fp16."""
    try:
        return _check_half(forms, judge)
    except CelltideError:
        log.warning("warning: fp16 would harm this network, so the bundle's fp16 graph computes in fp32.")
        forms.has_half_layers = False
        return 0.0


def _tolerances(forms: Forms, native_layers: list[str], onnx_layers: list[str]) -> dict[str, float]:
    """For each precision, how far from the probe's outputs an engine may be when the bundle is loaded."""
    tolerances = {}
    for precision, least in _LEAST_TOLERANCE.items():
        if precision == "int8":
            engines = forms.engines(precision, native_layers, onnx_layers)
        else:
            engines = forms.engines(precision)
        with_margin = [_TOLERANCE_MARGIN * forms.probe.error(engine) for engine in engines.values()]
        tolerances[precision] = round(max(least, *with_margin), 3)
    return tolerances


def _try_on_gpu(bundle: Bundle) -> None:
    """Replays the probe on TensorRT where there is a GPU. Nobody asked for that, so a failure is only a warning."""
    try:
        if gpu_at_hand():
            open_model(bundle, "tensorrt", "fp32")
    except Exception as error:  # TensorRT's and CUDA's bindings raise errors of many types
        log.warning("warning: the bundle passed on the other engines, but TensorRT failed on this machine: %s", error)


def cost(network: Network) -> BundleCost:
    """Estimates what a network will cost once it is trained and exported in int8."""
    forms = Forms(network, network.manifest(""))
    assert forms.plan, forms.onnx_only
    manifest = replace(forms.manifest, export={"tolerance": dict.fromkeys(_LEAST_TOLERANCE, math.inf)})
    size = len(forms.bundle(manifest, forms.plan.layers, forms.quantizer.layers))
    seconds = _seconds_for_a_cell(forms, forms.on_native(forms.plan.layers))
    return BundleCost(
        kilobytes=_TRAINED_SIZE_FACTOR * size / 1000 + _CALIBRATION_KB,
        microseconds=1e6 * seconds + _PYTHON_CALL_US,
    )


def _seconds_for_a_cell(forms: Forms, engine: Engine) -> float:
    """The median time of one cell's forecast with its band."""
    cells = 1
    extras = None
    if forms.manifest.graph:
        cells = PROBE_CELLS
        extras = Extras(neighbours=forms.probe.neighbours, weights=forms.probe.weights)
    history = forms.probe.history[:cells]
    origin = np.datetime64(0, "s")
    horizon = forms.manifest.task.horizon
    times = []
    for _ in range(_TIMED_CALLS):
        began = time.perf_counter()
        engine.run(history, origin, horizon, extras, verify.COVERAGE, Wanted.FORECAST | Wanted.BAND)
        times.append((time.perf_counter() - began) / cells)
    return float(np.median(times))
