"""`celltide.train` and `celltide.export`, which the commands of those names call too."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from celltide.api.outputs import refuse_to_replace, source_of_model
from celltide.data.readers.in_memory import as_sources, zone_of
from celltide.data.readers.options import FLAGS
from celltide.data.times import seconds_in, time_text
from celltide.data.writing import check_writable, whole_file
from celltide.errors import CelltideError, as_path, log, refuse_unknown
from celltide.runtime.bundle import Bundle
from celltide.runtime.loading import proven_engine
from celltide_export.export import cost
from celltide_export.export import export as export_checkpoint
from celltide_training.checkpoint import Checkpoint
from celltide_training.job import Job
from celltide_training.job import train as run_job
from celltide_training.models.user_network import own_class
from celltide_training.settings import Training

MODEL_FLAGS = ("scaling", "penalty", "max_kb", "max_us")
_JOB_FLAGS = ("model", "horizon", "idle_below", "device")


def train(data: Any, out: str | os.PathLike[str], *, threads: int = 1, **flags: Any) -> dict[str, Any]:
    """Writes a checkpoint, and gives what was trained. The keywords are the command's flags; `set` is a dict."""
    given = {name: value for name, value in flags.items() if value is not None}
    given = {"start_from" if name in ("from", "from_") else name: value for name, value in given.items()}
    given |= {"augment": not given.pop("no_augment")} if "no_augment" in given else {}
    given |= {"resume": out} if given.get("resume") is True else {}

    def taken(names: Iterable[str]) -> dict[str, Any]:
        return {name: given.pop(name) for name in names if name in given}

    if not isinstance(given.get("set", {}), Mapping | list):
        raise CelltideError('set is a dict of the model\'s settings, as in set={"hidden": 32}.')
    check_writable(path := as_path(out, "out"))
    paths: dict[str, Any] = {
        name: as_path(own, name) for name, own in taken(("graph", "start_from", "resume")).items() if own
    }
    if zone := zone_of(sources := as_sources(data)):
        given.setdefault("timezone", zone)
    job = Job(
        sources,
        path,
        **taken(_JOB_FLAGS),
        **paths,
        window=seconds_in(given.pop("window")) if "window" in given else None,
        until=time_text(given.pop("until")) if "until" in given else None,
        reading=taken(FLAGS),
        settings=dict(given.pop("set", {})) | taken(MODEL_FLAGS),
        training=taken(vars(Training())),
    )
    refuse_unknown(given, [*FLAGS, *MODEL_FLAGS, *vars(job), *vars(Training())])
    refuse_to_replace({"--out": path}, [sources, job.graph, job.idle_below, source_of_model(job.model)])
    manifest, finished = run_job(job, threads, cost)
    if not manifest:
        return {"finished": finished}
    if "choice" in manifest.scores:
        log.info("%s chose %s.", manifest.model, manifest.scores["choice"])
    return {"model": manifest.model, "parameters": manifest.parameters, **manifest.scores, "finished": finished}


def export(
    checkpoint: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    precision: str = "auto",
    model: str | type | None = None,
    tensorrt: bool = False,
) -> None:
    """Writes a verified bundle. `model` is the class of your own network, which a checkpoint does not hold."""
    source, target = as_path(checkpoint, "checkpoint"), as_path(out, "out")
    engine_path = target.with_suffix(".engine") if tensorrt else None
    refuse_to_replace({"--out": target, "the engine of --tensorrt": engine_path}, [source, source_of_model(model)])
    check_writable(target)
    bundle = Bundle(target, export_checkpoint(Checkpoint.load(source), precision, own_class(model)))
    files = {target.with_suffix(".engine"): proven_engine(bundle)} if tensorrt else {}
    for path, data in (files | {target: bundle.data}).items():
        with whole_file(path) as file:
            file.write(data)
        log.info(
            "wrote %s: %s kB, %s by default.", path, f"{len(data) / 1000:,.0f}", bundle.manifest.export["precision"]
        )
