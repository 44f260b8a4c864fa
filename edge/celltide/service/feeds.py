"""Works out which histories the models need, and how the files must be read to fill them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from celltide.data.panel import Panel
from celltide.data.readers.adjustment_tables import read_adjustments
from celltide.data.readers.options import ReadOptions
from celltide.data.times import DAY
from celltide.errors import CelltideError
from celltide.runtime.forecasting import options_for
from celltide.runtime.manifest import Task
from celltide.service.folder import Folder
from celltide.service.history import History
from celltide.service.intake import Intake
from celltide.service.state import State

STARTER = "starter"  # the model's name where no bundle is given
_DECISION_SEASONS = 14  # from which the core learns how a cell's errors hang together, however short the window


class Need(NamedTuple):
    """What makes two models able to share a history."""

    options: ReadOptions
    step: int | None  # None for the starter, which takes the data's


class Feed(NamedTuple):
    """A model, and one KPI that it is given."""

    model_name: str
    need: Need


def joined(options: Sequence[ReadOptions]) -> ReadOptions:
    """Returns options that read all that any of these do."""
    if len({each.timezone for each in options}) > 1:
        raise CelltideError("the bundles were trained in different time zones. Pass the files' own with --timezone.")
    kpis = dict.fromkeys(kpi for each in options for kpi in each.kpi)
    gap_rules = dict.fromkeys(rule for each in options for rule in each.gap_when)
    if kpis and not all(each.kpi for each in options):
        raise CelltideError("one bundle names no KPI. Serve it apart, with --kpi.")
    return replace(options[0], kpi=tuple(kpis), gap_when=tuple(gap_rules), one_kpi=False)


def _seconds_needed(task: Task) -> int:
    """A window and the day of past forecasts that the running error is measured on, or what the decisions read."""
    for_forecasts = (task.window + task.horizon) * task.step + DAY
    return max(for_forecasts, _DECISION_SEASONS * task.season * task.step)


class Feeds:
    """The histories of the served models, and the intake that fills them. `reading` holds the reading flags."""

    def __init__(self, state: State, folder: Folder, reading: dict[str, Any], tasks: dict[str, Task]) -> None:
        self._state = state
        self._folder = folder
        self._reading = reading
        read_adjustments(ReadOptions.from_keywords(reading))  # a bad table is refused before any data has come
        self._tasks: dict[str, Task] | None = None
        self._options: dict[str, ReadOptions] = {}  # by model name
        self._feeds: list[Feed] = []
        self._histories: dict[Need, History] = {}
        self._intake_settings: tuple[ReadOptions, int] | None = None
        self.arrange(tasks)

    @property
    def model_names(self) -> list[str]:
        return list(self._options)

    def arrange(self, tasks: dict[str, Task]) -> None:
        """Gives each model a history for each of its KPIs. `tasks` are by model name; with none, the starter serves."""
        if tasks != self._tasks:
            self._tasks = tasks
            options = {name: options_for(task, self._reading) for name, task in tasks.items()}
            self._options = options or {STARTER: ReadOptions.from_keywords(self._reading)}
        self._feeds = [Feed(name, need) for name in self._options for need in self._needs(name, tasks.get(name))]
        self._arrange_histories(tasks)

        # New settings have the folder read again, so they must not depend on what the folder holds.
        joined_options = joined(list(self._options.values()))
        longest_history = max(map(_seconds_needed, tasks.values()), default=0)
        if (joined_options, longest_history) != self._intake_settings:
            self.intake = Intake(self._state, self._folder, joined_options, [], longest_history)
            self._intake_settings = (joined_options, longest_history)
        self.intake.histories = list(self._histories.values())

    def _needs(self, model_name: str, task: Task | None) -> list[Need]:
        options = self._options[model_name]
        step = task.step if task else None
        if task and len(task.kpis) > 1:  # the model reads its KPIs together
            return [Need(options, step)]
        kpis = options.kpi or self._stored_kpis(options)
        return [Need(replace(options, kpi=(kpi,)), step) for kpi in kpis]

    def _stored_kpis(self, options: ReadOptions) -> list[str]:
        """Returns the KPIs that the files have held, as the files spell them."""
        columns = self._state.columns()
        kpi_columns = [column for column in columns if column not in options.makers_of_gaps]
        if not kpi_columns and options.thresholds:  # --gap-when is about the one KPI itself
            kpi_columns = columns[:1]
        return [self._state.fact(f"name of {column}") or column for column in kpi_columns]

    def _arrange_histories(self, tasks: dict[str, Task]) -> None:
        """Keeps each history that is still needed at its length, and starts the others."""
        lengths: dict[Need, int | None] = {}  # in seconds; None for the starter's
        for model_name, need in self._feeds:
            if model_name in tasks:
                lengths[need] = max(_seconds_needed(tasks[model_name]), lengths.get(need) or 0)
            else:
                lengths[need] = None
        histories = {}
        for need, seconds in lengths.items():
            history = self._histories.get(need)
            if history is None or history.seconds != seconds:
                history = History(self._state, need.options, need.step, seconds)
            histories[need] = history
        self._histories = histories

    def is_first_kpi(self, feed: Feed) -> bool:
        return feed == next(other for other in self._feeds if other.model_name == feed.model_name)

    def panels(self) -> dict[Feed, Panel]:
        """Returns the history of each feed that has data."""
        panels = {}
        for feed in self._feeds:
            panel = self._histories[feed.need].panel
            if panel and panel.cells:
                panels[feed] = panel
        if self._tasks or self._options[STARTER].kpi:
            return panels
        # Nobody asked for these KPIs by name, so one that the files have stopped holding is left out.
        newest = max((panel.end for panel in panels.values()), default=0)
        return {feed: panel for feed, panel in panels.items() if panel.end + max(DAY, 2 * panel.period) > newest}
