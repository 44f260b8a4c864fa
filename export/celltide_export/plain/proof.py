"""Proves that a plain file, fed as `celltide.onnx_inputs` feeds it, gives the answers of its bundle."""

from collections.abc import Sequence

import numpy as np

from celltide.arrays import Floats
from celltide.errors import CelltideError
from celltide.runtime.engines import Feeds, Wanted
from celltide.runtime.engines.onnxruntime import session
from celltide.runtime.manifest import Manifest, Task
from celltide.runtime.model import DEFAULT_COVERAGE, Model
from celltide.runtime.plain_file import METADATA_KEY, PlainFile
from celltide_export.plain.graph import clock_changes

_USUAL_ORIGIN = 1_768_554_000  # 2026-01-16T09:00Z
_KINDS = ("gaps", "silent", "huge", "tiny", "full", "signed", "new", "usual")  # of made-up cells


def _made_up_cells(task: Task) -> Floats:
    """(kinds, window): a history for each of _KINDS."""
    rng = np.random.default_rng(0)
    angles = 2 * np.pi * np.arange(task.window) / task.season + rng.uniform(0, 6, (len(_KINDS), 1))
    waves = 30 + 20 * np.sin(angles) + rng.uniform(-4, 4, angles.shape)
    wave = dict(zip(_KINDS, waves, strict=True))  # views, so the changes below reach `waves`
    wave["gaps"][: task.window // 3] = np.nan
    wave["gaps"][-5:-3] = np.nan
    wave["silent"][:] = np.nan
    wave["huge"] *= 1e10
    wave["tiny"] *= 1e-5
    wave["full"][:] = np.minimum(3 * wave["full"], 100)  # a percentage at its ceiling
    wave["signed"] -= 35
    wave["new"][:-3] = np.nan
    return waves.astype(np.float32)


def _origins(manifest: Manifest) -> list[np.datetime64]:
    """A usual origin, and those just before and after the zone's last two clock changes."""
    step = manifest.task.step
    seconds = [_USUAL_ORIGIN]
    for change in clock_changes(manifest)[-2:]:
        seconds += [change - step, change + step]
    return [np.datetime64(int(time // step * step), "s") for time in seconds]


def _cell_sets(description: PlainFile) -> list[Sequence[str]]:
    """The names of the cells in each trial. Their number differs, where the file allows that."""
    if description.fixed_cells:
        return [description.fixed_cells]
    cells = description.graph.cells[::-1] if description.graph else _KINDS
    return [cells, cells[:1]]


def _bundle_answers(model: Model, history: Floats, origin: np.datetime64, cells: Sequence[str], steps: int) -> Feeds:
    """What the bundle gives, under the names of the file's outputs."""
    manifest = model.manifest
    answers = {}
    if not manifest.idle:
        answers["forecast"] = model.predict(history, origin, cells, horizon=steps)
    if manifest.stepwise:
        answers["quantiles"] = model.quantiles(history, origin, manifest.stepwise.levels, cells, horizon=steps)
    if manifest.details:
        (details,) = model.results(history, origin, cells, model.horizon, None, DEFAULT_COVERAGE, Wanted.DETAILS)
        answers["details"] = details
    return answers


def _cell_errors(given: Floats, expected: Floats) -> Floats:
    """Each cell's largest difference. NaN on both sides is none, and NaN on one side stays NaN."""
    differences = np.where(np.isnan(given) & np.isnan(expected), 0, np.abs(given - expected))
    return differences.reshape(len(differences), -1).max(axis=1)


def _largest_error(
    given: Feeds, expected: Feeds, kinds: Sequence[str], deviations: Floats, manifest: Manifest
) -> float:
    """In deviations of each cell's history, but for the details, which count as they are."""
    errors = []
    for name, answer in expected.items():
        cell_errors = _cell_errors(given[name], answer)
        if name != "details":
            cell_errors /= deviations
        if name == "quantiles" and manifest.stepwise and not manifest.stepwise.gap_spans:
            # The core widens a new cell's quantiles if the network is not told of gaps. The file does not.
            cell_errors = cell_errors[np.array(kinds) != "new"]
        errors.append(cell_errors.max())
    return float(np.max(errors))


def prove(file: bytes, model: Model) -> float:
    """Returns the file's largest difference from the model. One above the bundle's own tolerance is an error."""
    runner = session(file)
    description = PlainFile.from_metadata(runner.get_modelmeta().custom_metadata_map[METADATA_KEY])
    output_names = [declared.name for declared in runner.get_outputs()]
    manifest = model.manifest
    made_up = _made_up_cells(manifest.task)
    deviations = np.ma.masked_invalid(made_up).std(axis=1).filled(1)
    allowed = manifest.export["tolerance"][model.precision]
    largest = 0.0
    for cells in _cell_sets(description):
        rows = np.arange(len(cells)) % len(_KINDS)
        kpis = len(manifest.task.kpis)
        history = np.stack([made_up[rows]] * kpis, axis=2) if kpis > 1 else made_up[rows]
        for origin in _origins(manifest):
            outputs = runner.run(output_names, description.feed(history, origin, cells))
            given = dict(zip(output_names, outputs, strict=True))
            expected = _bundle_answers(model, history, origin, cells, description.steps)
            error = _largest_error(given, expected, [_KINDS[row] for row in rows], deviations[rows], manifest)
            if not error <= allowed:  # NaN fails too
                problem = f"the plain file differs from its bundle by {error:.3g} deviations at {len(cells):,} cells"
                raise CelltideError(f"{problem}, where {allowed:g} is allowed. Nothing was written.")
            largest = max(largest, error)
    return largest
