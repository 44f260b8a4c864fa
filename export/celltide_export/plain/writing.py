"""From a bundle to a proven plain file, and to the places that `export` was asked to put it."""

from pathlib import Path
from typing import Any, NamedTuple

from celltide.api.checks import MAX_CELLS
from celltide.data.times import format_duration, seconds_in
from celltide.data.writing import whole_file
from celltide.errors import CelltideError, as_path, log
from celltide.runtime.bundle import Bundle
from celltide.runtime.engines import PRECISIONS
from celltide.runtime.engines.tensorrt_build import cell_range
from celltide.runtime.loading import open_model
from celltide_export.plain.graph import plain_graph, summary
from celltide_export.plain.nvidia import TritonModel, triton_config, trtexec_line
from celltide_export.plain.proof import prove


class PlainSettings(NamedTuple):
    """What a plain file is to be for. None leaves a setting as the bundle has it."""

    step: Any = None
    horizon: Any = None
    timezone: str | None = None
    kind: str | None = None
    max_cells: int | None = None


class PlainRequest(NamedTuple):
    path: Path | None
    triton: TritonModel | None
    precision: str
    settings: PlainSettings


def plain_request(
    source: Path, out: Path | None, triton: object, precision: str, settings: PlainSettings
) -> PlainRequest | None:
    """Checks what `export` was asked for before the slow work begins. None means that it is a bundle alone."""
    path = out if out and out.suffix.lower() == ".onnx" else None
    if path is None and triton is None:
        for name, value in settings._asdict().items():
            if value is not None:
                flag = "--" + name.replace("_", "-")
                raise CelltideError(f"{flag} is for a plain ONNX file. Let --out end in .onnx, or pass --triton.")
        return None
    if precision not in ("auto", *PRECISIONS):
        raise CelltideError(f"precision must be one of auto, {', '.join(PRECISIONS)}, not {precision!r}.")
    if settings.max_cells is not None:
        MAX_CELLS.checked("max_cells", settings.max_cells)
    triton_model = None
    if triton is not None:
        triton_model = TritonModel(as_path(triton, "triton"), (out or source).stem)
        triton_model.check_free()
    return PlainRequest(path, triton_model, "fp32" if precision == "auto" else precision, settings)


def write_plain(bundle: Bundle, request: PlainRequest) -> None:
    """Writes the file, its Triton model or both, once the file has given the bundle's answers."""
    settings = request.settings
    step = None if settings.step is None else seconds_in(settings.step)
    bundle.adapt(step, settings.timezone, settings.kind)
    # Opening proves this engine against the outputs that PyTorch gave at export.
    model = open_model(bundle, "onnxruntime", request.precision)
    steps = model.steps(settings.horizon)
    if bundle.manifest.idle and steps != model.horizon:
        own_horizon = format_duration(model.horizon * bundle.manifest.task.step)
        raise CelltideError(f"this model finds idle windows in the next {own_horizon} only. Leave --horizon out.")
    plain = plain_graph(bundle, steps, request.precision)
    file = plain.model.SerializeToString(deterministic=True)
    log.info("the plain file is within %.1e deviations of its bundle.", prove(file, model))

    _, max_cells = cell_range(bundle, settings.max_cells)
    facts = f"{len(file) / 1000:,.0f} kB, {request.precision}, {summary(plain.description)}"
    if request.triton:
        request.triton.write(file, triton_config(plain, request.triton.name, max_cells))
        log.info("wrote the Triton model %s: %s.", request.triton.folder, facts)
    if request.path:
        with whole_file(request.path) as stream:
            stream.write(file)
        log.info("wrote %s: %s.", request.path, facts)
        log.info("for TensorRT: `%s`", trtexec_line(plain, request.path, request.precision, max_cells))
