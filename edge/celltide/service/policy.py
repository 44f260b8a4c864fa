"""The flags that decide what the service answers."""

from dataclasses import dataclass

from celltide.data.limits import Limits
from celltide.decisions.imbalance import Rule
from celltide.decisions.unusual import FALSE_ALERTS
from celltide.runtime.model import Horizon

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
