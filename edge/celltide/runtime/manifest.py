"""What a model is for and how it is to be fed. Checkpoints and bundles both carry it."""

import dataclasses
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from celltide import _native
from celltide.data.times import DAY, MINUTE, format_duration
from celltide.errors import CelltideError


class Extent(NamedTuple):
    """The lengths, in steps, that the core derives from a step's duration."""

    season: int  # a day; at a daily step, a week
    window: int  # the default
    max_horizon: int  # of a stepwise network


def extent(step: int) -> Extent:
    """The lengths for a step of so many seconds."""
    return Extent(*_native.extent(step))


@dataclass(frozen=True)
class Task:
    """What is forecast, from which data."""

    kpis: tuple[str, ...]  # as --kpi gave them; the first is forecast. Empty: any KPI
    step: int  # seconds
    window: int  # steps of history that the model reads
    horizon: int  # steps that it forecasts unless asked otherwise
    non_negative: bool = True
    timezone: str | None = None  # None is UTC
    source_step: int | None = None  # the files' step, where training resampled them
    aggregate: str = "sum"  # how training resampled them
    gap_when: tuple[str, ...] = ()  # as --gap-when gave them
    kpi_kind: str | None = None  # one of data.kinds.KINDS
    first_version: bool = False  # trained as format version 1: lags are clipped, and steps ahead ignore clock changes

    @property
    def day(self) -> int:
        """Steps in a day."""
        return DAY // self.step

    @property
    def season(self) -> int:
        """Steps in a day; at a daily step, in a week."""
        return extent(self.step).season

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Task":
        """Picks the task's fields from among a stored manifest's."""
        lacking_in_version_1 = {"kpi_kind": None, "first_version": True}
        fields = lacking_in_version_1 | fields
        values = {declared.name: fields[declared.name] for declared in dataclasses.fields(cls)}
        values["kpis"] = tuple(values["kpis"])
        values["gap_when"] = tuple(values["gap_when"])
        return cls(**values)


@dataclass(frozen=True)
class GraphNeeds:
    """The neighbour tables that a graph model takes."""

    snapshots: int  # how many of the last steps' graphs; 0 for one static graph
    neighbours: int  # for each cell
    fixed_cells: bool  # its weights belong to particular cells


@dataclass(frozen=True)
class IdleRule:
    """What counts as idle, and how a model's outputs name a window."""

    below: float | dict[str, float]  # the threshold in KPI units, for every cell, or for each by name
    recent: int  # steps in each channel of the model's context
    classes: bool  # outputs are a probability for each window, not (confidence, start, duration)
    confidence: float = 0.5  # from which a cell may sleep


class Span(NamedTuple):
    """A stretch of the window whose mean a network reads, in terms that fit any step (docs/formats.md).

    It ends `back` seasons or weeks before its anchor, moved by the shift. The shift and the length are each given in
    steps and in minutes. A minute is a 1440th of a season, so at a daily step it is seven true minutes.
    """

    anchor: int  # 0: the origin; 1 and 2: the latest step at the forecast step's time of the season, and of the week
    back: int  # seasons, or weeks
    shift: int = 0
    shift_minutes: int = 0
    steps: int = 1
    minutes: int = 0


@dataclass(frozen=True)
class Stepwise:
    """Describes a network that gives quantiles for any step ahead."""

    levels: tuple[float, ...]  # of its quantiles
    spans: tuple[Span, ...]  # the means that it reads once for a cell
    step_spans: tuple[Span, ...]  # and those that it reads for each step ahead
    gap_spans: tuple[Span, ...] = ()  # after the means, it reads the share of gaps in each of these
    step_gap_spans: tuple[Span, ...] = ()

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Stepwise":
        return cls(
            levels=tuple(fields["levels"]),
            spans=tuple(map(Span._make, fields["spans"])),
            step_spans=tuple(map(Span._make, fields["step_spans"])),
            gap_spans=tuple(map(Span._make, fields.get("gap_spans", ()))),
            step_gap_spans=tuple(map(Span._make, fields.get("step_gap_spans", ()))),
        )


@dataclass(frozen=True)
class Manifest:
    """All that is known of a model, apart from its weights."""

    model: str  # the name that --model takes
    task: Task
    parameters: int = 0  # how many weights
    details: tuple[str, ...] = ()  # names of the outputs that follow the forecast steps
    graph: GraphNeeds | None = None  # None: it sees one cell at a time
    idle: IdleRule | None = None  # None: it forecasts traffic, not idle windows
    calibration: dict[str, Any] = field(default_factory=dict)  # for bands and peak flags, from validation data
    scores: dict[str, Any] = field(default_factory=dict)  # on validation data
    export: dict[str, Any] = field(default_factory=dict)  # precision, tolerances, what stayed in float
    stepwise: Stepwise | None = None  # None: it gives one value for each step of a fixed horizon
    any_step: bool = False  # the starter: its task's step and window are only those that it is opened with
    trained_until: int | None = None  # where its training data ended, in seconds since 1970
    takes_raw: bool = False  # the network reads and gives KPI units, with no standardisation around it

    @property
    def max_horizon(self) -> int:
        """The most steps that one run can forecast."""
        return extent(self.task.step).max_horizon if self.stepwise else self.task.horizon

    @property
    def forecast_steps(self) -> int:
        """How many of the outputs are in KPI units."""
        return 0 if self.idle else self.task.horizon

    def with_task(self, **changes: Any) -> "Manifest":
        """A copy in which these fields of the task are changed."""
        return replace(self, task=replace(self.task, **changes))

    def at_step(self, step: int) -> "Manifest":
        """The manifest for data of this step. Only the starter takes a step other than its own."""
        if step == self.task.step:
            return self
        if not self.any_step:
            raise CelltideError(f"the model's step is {format_duration(self.task.step)}, not {format_duration(step)}.")
        check_divides_a_day(step)
        return self.with_task(step=step, window=extent(step).window)

    def to_json(self) -> dict[str, Any]:
        """The stored form, in which the task's fields stand beside the others."""
        fields = dataclasses.asdict(self)
        model = fields.pop("model")
        task_fields = fields.pop("task")
        forecast_kpi = self.task.kpis[0] if self.task.kpis else None
        return {"model": model, "kpi": forecast_kpi, **task_fields, **fields}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Manifest":
        """Reads the stored form. Older format versions lack the last fields."""
        return cls(
            model=fields["model"],
            task=Task.from_json(fields),
            parameters=fields["parameters"],
            details=tuple(fields["details"]),
            graph=GraphNeeds(**fields["graph"]) if fields["graph"] else None,
            idle=IdleRule(**fields["idle"]) if fields["idle"] else None,
            calibration=fields["calibration"],
            scores=fields["scores"],
            export=fields["export"],
            stepwise=Stepwise.from_json(fields["stepwise"]) if fields.get("stepwise") else None,
            any_step=fields.get("any_step", False),
            trained_until=fields.get("trained_until"),
            takes_raw=fields.get("takes_raw", False),
        )


def check_divides_a_day(step: int) -> None:
    """Refuses a step that no model can take."""
    if step > DAY:
        span = "week" if step == 7 * DAY else format_duration(step)
        raise CelltideError(f"the data has one value for each {span}, and a model needs one for each day at least.")
    if step < MINUTE or DAY % step:
        problem = f"the data's step is {format_duration(step)}; a model needs one that divides a day, from 1min to 1d"
        raise CelltideError(f"{problem}. Resample with --step.")
