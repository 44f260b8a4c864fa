"""From a checkpoint to a bundle's bytes, with every check made on the way."""

import math
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from celltide.errors import CelltideError, listed, log
from celltide.runtime.bundle import Bundle
from celltide.runtime.engines import Engine, Extras, Wanted
from celltide.runtime.engines.tensorrt import gpu_at_hand
from celltide.runtime.loading import open_model
from celltide_export import verify
from celltide_export.forms import PROBE_CELLS, Forms
from celltide_export.probe import make_probe
from celltide_training.checkpoint import Checkpoint
from celltide_training.network import Network

PRECISIONS = ("auto", "int8", "fp32")
_LEAST_TOLERANCE = {"fp32": verify.FP32_TOLERANCE, "fp16": 0.05, "int8": 0.1}
_HALF_ARITHMETIC_CELLS = 64  # it is slow
_FAR_STEPS = 200


def _check_exact(forms: Forms, network: Network) -> Engine:
    manifest, exact, probes = forms.manifest, forms.engines("fp32"), [forms.probe]
    steps = min(manifest.max_horizon, _FAR_STEPS) if manifest.stepwise else forms.steps
    probes += [] if forms.own_cells else [make_probe(network, manifest, cells, steps) for cells in verify.CELL_COUNTS]
    agreement = verify.check_agreement(exact, probes, verify.FP32_TOLERANCE)
    log.info("in fp32, every engine is within %.1e deviations of PyTorch.", agreement)
    return exact["ONNX Runtime"]


def _choose_int8(forms: Forms, judge: verify.Judge, strict: bool) -> dict[str, verify.Int8Choice]:
    choices = {}
    if forms.plan:
        choices["native"] = verify.choose_int8("the native engine", forms.plan.layers, forms.on_native, judge, strict)
    choices["onnx"] = verify.choose_int8("ONNX Runtime", forms.quantizer.layers, forms.on_onnx, judge, strict)
    for name, choice in choices.items():
        kept = f"; kept in float: {listed(choice.kept_in_float, 20)}" if choice.kept_in_float else ""
        log.info("int8 (%s) changes the validation error by %+.2f%%%s.", name, 100 * choice.cost, kept)
    return choices


def _check_half(forms: Forms, judge: verify.Judge) -> float:
    cost = judge.cost(forms.on_onnx(precision="fp16"))
    if cost > verify.MAX_COST:
        raise CelltideError(f"fp16 raises the validation error by {cost:.1%}; 1% is allowed. Nothing was written.")
    if forms.own_cells <= _HALF_ARITHMETIC_CELLS:
        half = verify.HalfArithmetic(forms.for_any_horizon("fp16"), forms.manifest)
        verify.check_agreement({"fp16 arithmetic": half}, [forms.probe], _LEAST_TOLERANCE["fp16"])
    return cost


def _try_on_gpu(bundle: Bundle) -> None:
    """Replays the probe on TensorRT where there is a GPU. Nobody asked for that, so a failure is only a warning."""
    try:
        if gpu_at_hand():
            open_model(bundle, "tensorrt", "fp32")
    except Exception as error:  # TensorRT's and CUDA's bindings raise errors of many types
        log.warning("warning: the bundle passed on the other engines, but TensorRT failed on this machine: %s", error)


def export(checkpoint: Checkpoint, precision: str = "auto", own: type[Network] | None = None) -> bytes:
    """`own` is the class of a network that is not built in."""
    if precision not in PRECISIONS:
        raise CelltideError(f"precision must be one of {', '.join(PRECISIONS)}, not {precision!r}.")
    torch.set_num_threads(1)
    network = checkpoint.network(own)
    forms = Forms(network, checkpoint.manifest, checkpoint.sample, checkpoint.graph)
    if forms.onnx_only:
        log.warning(
            "warning: the bundle has no native plan, so it is for ONNX Runtime and TensorRT only: %s.", forms.onnx_only
        )
    judge = verify.Judge(checkpoint.sample, forms.manifest, _check_exact(forms, network))
    int8, half_cost = _choose_int8(forms, judge, strict=precision == "int8"), _check_half(forms, judge)
    layers = int8["native"].layers if forms.plan else [], int8["onnx"].layers

    def tolerance(name: str) -> float:
        engines = forms.engines(name, *(layers if name == "int8" else ()))
        return round(max(_LEAST_TOLERANCE[name], *(3 * forms.probe.error(engine) for engine in engines.values())), 3)

    facts = {
        "precision": precision if precision != "auto" else "int8" if layers[0] else "fp32",
        "onnx_only": forms.onnx_only,
        "tolerance": {name: tolerance(name) for name in _LEAST_TOLERANCE},
        "fp16_cost": round(half_cost, 5),
        "int8_cost": {name: round(choice.cost, 5) for name, choice in int8.items()},
        "kept_in_float": {name: choice.kept_in_float for name, choice in int8.items()},
    }
    bundle = Bundle(Path("the new bundle"), forms.bundle(replace(checkpoint.manifest, export=facts), *layers))
    open_model(bundle)
    _try_on_gpu(bundle)
    return bundle.data


def cost(network: Network) -> tuple[float, float]:
    """A network's bundle in kB, with room for its calibration, and its forecast for one cell in µs."""
    forms = Forms(network, network.manifest(""))
    assert forms.plan, forms.onnx_only
    manifest = replace(forms.manifest, export={"tolerance": dict.fromkeys(_LEAST_TOLERANCE, math.inf)})
    size = len(forms.bundle(manifest, forms.plan.layers, forms.quantizer.layers))
    engine, times, probe = forms.on_native(forms.plan.layers), [], forms.probe
    cells, origin = PROBE_CELLS if manifest.graph else 1, np.datetime64(0, "s")
    history, extras = (
        probe.history[:cells],
        Extras(None, None, probe.neighbours, probe.weights) if manifest.graph else None,
    )
    for _ in range(300):
        began = time.perf_counter()
        engine.run(history, origin, network.task.horizon, extras, 0.8, Wanted.FORECAST | Wanted.BAND)
        times.append((time.perf_counter() - began) / cells)
    # Weights that were never trained pack smaller, and the call from Python takes a little more.
    return 1.15 * size / 1000 + 2, 1e6 * float(np.median(times)) + 0.3
