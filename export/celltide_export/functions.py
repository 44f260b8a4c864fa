"""The work behind `celltide.train` and `celltide.export`, and behind their commands.

celltide/api/training.py explains the arguments.
"""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, cast

from celltide.api.outputs import refuse_to_replace, source_of_model, tables_among
from celltide.api.results import Trained
from celltide.data.readers.in_memory import as_sources, zone_of
from celltide.data.readers.options import FLAGS
from celltide.data.times import seconds_in, time_text
from celltide.data.writing import check_writable, whole_file
from celltide.errors import CelltideError, FileError, as_path, log, refuse_unknown
from celltide.runtime.loading import proven_engine
from celltide_export.export import cost
from celltide_export.plain.writing import PlainSettings, plain_request, write_plain
from celltide_export.sources import Stored, TrainedElsewhere, source_of
from celltide_training.job import Job
from celltide_training.job import train as run_job
from celltide_training.settings import Training

MODEL_FLAGS = ("scaling", "penalty", "max_kb", "max_us")  # models' settings that have a flag of their own
_BRINGING = (*FLAGS, "data", "window", "until", "standardised")  # export's keywords for a network trained elsewhere
_PLAIN_READING = ("step", "timezone", "kind")  # those of them that a plain ONNX file takes too
_TRAINING_FLAGS = tuple(vars(Training()))
_PASSED_AS_GIVEN = ("model", "horizon", "idle_below", "device")
_CONVERTED = ("graph", "start_from", "resume", "window", "until", "set")
_KEYWORDS = (*FLAGS, *MODEL_FLAGS, *_TRAINING_FLAGS, *_PASSED_AS_GIVEN, *_CONVERTED)


def train(data: Any, out: str | os.PathLike[str], *, threads: int = 1, **flags: Any) -> Trained:
    """Trains a model, writes its checkpoint, and returns what was trained."""
    given = _under_usual_names(flags)
    refuse_unknown([name for name in given if name not in _KEYWORDS], _KEYWORDS)
    job = _job(data, as_path(out, "out"), given)
    check_writable(job.out)
    side_tables = [job.graph, job.idle_below, tables_among(job.reading)]
    refuse_to_replace({"--out": job.out}, [job.data, side_tables, source_of_model(job.model)])

    manifest, finished = run_job(job, threads, cost)
    if manifest is None:  # of several workers, only the first has it
        return {"finished": finished}
    if "choice" in manifest.scores:
        log.info("%s chose %s.", manifest.model, manifest.scores["choice"])
    summary = {"model": manifest.model, "parameters": manifest.parameters, **manifest.scores, "finished": finished}
    return cast("Trained", summary)


def _under_usual_names(flags: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords that have a value. Those that are spelled as --from and --no-augment get the names of Job's."""
    given = {name: value for name, value in flags.items() if value is not None}
    for spelling in ("from", "from_"):
        if spelling in given:
            given["start_from"] = given.pop(spelling)
    if "no_augment" in given:
        given["augment"] = not given.pop("no_augment")
    return given


def _job(data: Any, out: Path, given: Mapping[str, Any]) -> Job:
    """Sorts the keywords into a Job's fields, and converts those that a caller may give in several forms."""

    def subset(names: Iterable[str]) -> dict[str, Any]:
        return {name: given[name] for name in names if name in given}

    def optional_path(name: str) -> Path | None:
        return as_path(given[name], name) if given.get(name) else None

    settings = given.get("set", {})
    if not isinstance(settings, Mapping | list):
        raise CelltideError('set is a dict of the model\'s settings, as in set={"hidden": 32}.')
    sources = as_sources(data)
    reading = subset(FLAGS)
    zone = zone_of(sources)
    if zone:
        reading.setdefault("timezone", zone)
    graph = given.get("graph")
    return Job(
        sources,
        out,
        **subset(_PASSED_AS_GIVEN),
        graph=Path(graph) if isinstance(graph, str | os.PathLike) else graph,
        start_from=optional_path("start_from"),
        resume=out if given.get("resume") is True else optional_path("resume"),
        window=seconds_in(given["window"]) if "window" in given else None,
        until=time_text(given["until"]) if "until" in given else None,
        reading=reading,
        settings=dict(settings) | subset(MODEL_FLAGS),
        training=subset(_TRAINING_FLAGS),
    )


def export(
    checkpoint: object,
    out: str | os.PathLike[str] | None = None,
    *,
    precision: str = "auto",
    model: str | type | None = None,
    tensorrt: bool = False,
    triton: str | os.PathLike[str] | None = None,
    horizon: Any = None,
    max_cells: int | None = None,
    **keywords: Any,
) -> None:
    """Writes a verified bundle or a plain ONNX file. `model` is the class of your own network."""
    given = {name: value for name, value in keywords.items() if value is not None and value is not False}
    refuse_unknown([name for name in given if name not in _BRINGING], _BRINGING)
    source = source_of(checkpoint, model, given)
    out_path = None if out is None else as_path(out, "out")
    if out_path is None and triton is None:
        raise CelltideError("export needs --out, as in city.ctide or city.onnx, or else --triton.")
    plain = plain_request(source.path, out_path, triton, precision, _plain_settings(source, given, horizon, max_cells))
    bundle_path = None if plain and plain.path else out_path
    if tensorrt and not bundle_path:
        raise CelltideError("--tensorrt builds an engine beside a bundle. For a plain file, export prints a command.")
    engine_path = bundle_path.with_suffix(".engine") if bundle_path and tensorrt else None
    triton_path = plain.triton.onnx_path if plain and plain.triton else None
    if out_path:
        check_writable(out_path)
    outputs = {"--out": out_path, "the TensorRT engine": engine_path, "--triton": triton_path}
    refuse_to_replace(outputs, source.inputs)
    if bundle_path and isinstance(source, Stored) and source.is_bundle:
        raise FileError(source.path, "this is a bundle already. For a plain ONNX file, let --out end in .onnx.")

    # A bundle holds an fp16 graph whatever its default is.
    bundle = source.bundle("fp32" if precision == "fp16" and not bundle_path else precision)
    if bundle_path:
        bundle.path = bundle_path
    engine = proven_engine(bundle) if engine_path else None  # first, so that nothing is written if this fails
    if plain:
        write_plain(bundle, plain)
    if engine_path and engine:
        _write(engine_path, engine, bundle.manifest.export["precision"])
    if bundle_path:
        _write(bundle_path, bundle.data, bundle.manifest.export["precision"])


def _plain_settings(
    source: Stored | TrainedElsewhere, given: Mapping[str, Any], horizon: Any, max_cells: int | None
) -> PlainSettings:
    """With data, the step, the zone and the kind say how to read it, and a plain file has those of the bundle."""
    if isinstance(source, TrainedElsewhere):
        return PlainSettings(None, horizon, None, None, max_cells)
    for name in given:
        if name not in _PLAIN_READING:
            flag = "--" + name.replace("_", "-")
            raise CelltideError(f"{flag} is for a network that was trained elsewhere: a module, or FILE.onnx.")
    return PlainSettings(given.get("step"), horizon, given.get("timezone"), given.get("kind"), max_cells)


def _write(path: Path, content: bytes, precision: str) -> None:
    with whole_file(path) as file:
        file.write(content)
    log.info("wrote %s: %s kB, %s by default.", path, f"{len(content) / 1000:,.0f}", precision)
