"""From the arguments of `simulate` to a made-up network's traffic and files."""

from pathlib import Path

from celltide.api.checks import Range
from celltide.api.outputs import refuse_to_replace
from celltide.data.panel import Panel
from celltide.data.times import DAY, MINUTE, parse_time, seconds_in, time_text
from celltide.data.writing import check_writable, write_csv, write_tidy
from celltide.errors import CelltideError, as_path
from celltide_training.simulation import files, network, subscribers
from celltide_training.simulation.network import DISTRICT
from celltide_training.simulation.scenario import Scenario
from celltide_training.sites import write_sites

FORMATS = ("csv", "3gpp", "parquet")
CELLS = Range(int, 1, 10**7)
DAYS = Range(float, 0.001, 3660)
SEED = Range(int, 0, 2**31)
MAX_VALUES = 1 << 28  # in memory at once
MAX_EVENT_CELLS = 10_000
_MAX_DISTRICT_VALUES = MAX_VALUES // 8  # simulating a district takes several arrays of its size


def simulate(
    out: object = None,
    *,
    cells: int,
    days: float,
    step: object,
    start: object,
    seed: int,
    mixed: bool,
    format: str | None = None,
    sites: object = None,
    events: object = None,
) -> Panel | None:
    """Writes the files that are named. The traffic is returned if there is no `out` to write it to."""
    scenario = _scenario(cells, days, step, start, seed, mixed)
    path = None if out is None else as_path(out, "out")
    sites_path = None if sites is None else as_path(sites, "sites")
    events_path = None if events is None else as_path(events, "events")
    form = _form(format, path)
    _check_size(scenario, is_held_whole=form != "parquet folder")
    if events_path:
        _check_events(scenario)
    for file in (sites_path, events_path, path if form == "csv" else None):
        if file:
            check_writable(file)
    refuse_to_replace({"--out": path, "--sites": sites_path, "--events": events_path}, [])

    if path:
        _write_traffic(path, form, scenario)
    if sites_path:
        write_sites(sites_path, scenario.names(range(scenario.cells)), scenario.coordinates())
    if events_path:
        rows = subscribers.events(network.simulate(scenario), scenario.positions(), scenario.seed)
        write_csv(events_path, ["time", "cell", "subscriber"], rows)
    return None if path else network.simulate(scenario)


def _scenario(cells: int, days: float, step: object, start: object, seed: int, mixed: bool) -> Scenario:
    seconds = seconds_in(step)
    if DAY % seconds or seconds % MINUTE:
        raise CelltideError("--step must be whole minutes that divide a day.")
    return Scenario(
        cells=CELLS.checked("cells", cells),
        days=DAYS.checked("days", days),
        step=seconds,
        seed=SEED.checked("seed", seed),
        start=parse_time(time_text(start)) // seconds * seconds,
        mixed=bool(mixed),
    )


def _form(asked: str | None, path: Path | None) -> str:
    """How the traffic is written: "csv", "3gpp", "parquet file" or "parquet folder"."""
    if asked not in (None, *FORMATS):
        raise CelltideError(f"format must be one of {', '.join(FORMATS)}, not {asked!r}.")
    if path is None:
        if asked not in (None, "csv"):
            raise CelltideError(f"--format {asked} needs --out.")
        return "csv"
    if path.suffix == ".parquet" and asked in (None, "parquet"):
        return "parquet file"
    if asked == "parquet":
        return "parquet folder"
    return asked or "csv"


def _check_size(scenario: Scenario, is_held_whole: bool) -> None:
    if min(scenario.cells, DISTRICT) * scenario.steps > _MAX_DISTRICT_VALUES:
        raise CelltideError(f"{scenario.steps:,} steps are too many for this many cells. Lower --days.")
    if is_held_whole and scenario.cells * scenario.steps > MAX_VALUES:
        raise CelltideError(f"this is over {MAX_VALUES:,} values. Write a folder with --format parquet.")


def _check_events(scenario: Scenario) -> None:
    if scenario.mixed:
        raise CelltideError("--events needs plain traffic. Leave --mixed out.")
    if scenario.cells > MAX_EVENT_CELLS:
        raise CelltideError(f"--events takes at most {MAX_EVENT_CELLS:,} cells.")


def _write_traffic(path: Path, form: str, scenario: Scenario) -> None:
    if form == "parquet folder":
        files.write_parquet_folder(path, network.districts(scenario))
    elif form == "parquet file":
        files.write_parquet(path, network.simulate(scenario))
    elif form == "3gpp":
        files.write_counters(path, network.simulate(scenario))
    else:
        write_tidy(path, network.simulate(scenario))
