"""The flags that decide what the service answers."""

from dataclasses import dataclass

from celltide.data.limits import Limits
from celltide.decisions.congestion import congestion_steps
from celltide.decisions.covers import Covers
from celltide.decisions.imbalance import Rule
from celltide.decisions.sleep import SleepRule
from celltide.decisions.unusual import FALSE_ALERTS
from celltide.errors import CelltideError
from celltide.runtime.model import Horizon, Model

MAX_SERIES = 100_000  # with long cell names, that is a scrape of about 20 MB


@dataclass(frozen=True)
class Policy:
    """Each field is the flag of its name, unless a comment says otherwise."""

    coverage: float = 0.8
    stale_after: int | None = None  # seconds; by default an hour, and at least two steps
    confidence: float | None = None
    awake: tuple[str, ...] = ()  # the patterns of --keep-awake
    imbalance: Rule | None = None  # from --graph, --load and their like
    horizon: Horizon = None
    above: Limits | None = None
    idle_below: Limits | None = None
    false_alerts: float = FALSE_ALERTS
    max_series: int = MAX_SERIES
    risk: float | None = None
    min_duration: int | None = None  # seconds
    covers: Covers | None = None  # from --cover and --cover-below
    watts: Limits | None = None
    congestion_horizon: Horizon = None  # by default a week, or as far as the model reaches
    at_least: int = 1

    def sleep_rule(self, model: Model) -> SleepRule:
        has_learned_its_own = bool(model.manifest.idle)  # threshold and horizon
        return SleepRule(
            below=None if has_learned_its_own else self.idle_below,
            horizon=None if has_learned_its_own else self.horizon,
            confidence=self.confidence,
            awake=self.awake,
            risk=self.risk,
            min_duration=self.min_duration,
            covers=self.covers,
            watts=self.watts,
        )

    def check(self, model: Model) -> None:
        """Raises an error if the model cannot make the decisions that these flags ask for."""
        if model.manifest.idle or self.idle_below is not None:
            self.sleep_rule(model).min_steps(model)
        if model.manifest.idle:
            return
        try:
            steps = congestion_steps(model, self.congestion_horizon)
        except CelltideError as error:
            raise CelltideError(f"--congestion-horizon: {error}") from None
        if self.at_least > steps:
            raise CelltideError(f"--at-least {self.at_least} is more than the {steps} steps of --congestion-horizon.")
