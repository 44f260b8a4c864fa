from collections.abc import Callable, Iterable, Sequence
from typing import Any

from numpy.typing import ArrayLike

from celltide.arrays import Array, Floats, Ints

VERSION: str

# The core's constants, under their names in C. The headers in edge/native say what they mean.
CT_PLAN_MAGIC: int
CT_PLAN_VERSION: int
CT_TABLE_LEVELS: int
CT_MIN_WINDOW: int
CT_MAX_WINDOW: int
CT_MAX_RANKED: int
CT_PROBE_GAP: int
CT_SIGNED: int
CT_NON_NEGATIVE: int
CT_SIGN_BY_WINDOW: int
CT_PRECISION_FP32: int
CT_PRECISION_INT8: int
CT_CONTEXT_STEPS: int
CT_CLOCK: int
CT_PACE: int
CT_LEAD: int
CT_MAX_IDLE_HORIZON: int
CT_PAD: int
CT_MAX_SORTED: int
CT_MAX_SIDE: int
CT_GATHER: int
CT_DENSE: int
CT_CONV: int
CT_GRU: int
CT_MAP: int
CT_REDUCE: int
CT_SOFTMAX: int
CT_SORT: int
CT_KEEP: int
CT_RECALL: int
CT_NEIGHBOURS: int
CT_CELL_MEAN: int
CT_LSTM: int
CT_MATMUL: int
CT_COPY: int
CT_RELU: int
CT_TANH: int
CT_SIGMOID: int
CT_ABS: int
CT_SQRT: int
CT_EXP: int
CT_ADD: int
CT_SUB: int
CT_MUL: int
CT_DIV: int
CT_MIN: int
CT_MAX: int
CT_GREATER: int
CT_LOG: int
CT_ERF: int
CT_EQUAL: int
CT_MASK: int
CT_INT8: int
CT_ALL_STATES: int
CT_A_CONSTANT: int
CT_B_CONSTANT: int
CT_A_SCALAR: int
CT_A_NON_NEGATIVE: int
CT_B_SCALAR: int
CT_SHARED: int
CT_SAME_MATRIX: int
CT_EACH_CELL: int
CT_ONCE: int
CT_EACH_STEP: int
CT_NO_COVER: int
CT_COVER_ABSENT: int
CT_MAX_SLEEPERS: int
CT_REASON_NO_ROOM: int
CT_SPELLS_LASTING: int
CT_SPELLS_SINCE: int
CT_SPELLS_RECENT: int
CT_SPELLS_RESUMED: int
CT_SPELLS_FROM: int
CT_LOOK_BACK: int
CT_LONGEST: int
WANT_FORECAST: int
WANT_BAND: int
WANT_CHANCE: int
WANT_QUANTILES: int
WANT_DETAILS: int
WANT_IDLE: int
CT_RELATIVE_FLOOR: float
CT_ABSOLUTE_FLOOR: float
CT_ZERO_LIMIT: float
CT_NEW_CELL_DEVIATION: float
CT_NEW_SIGNED_CELL_DEVIATION: float
CT_SETTLED_READINGS: int
CT_PEAK_QUANTILE: float
CT_MAX_PERCENT: float
CT_MAX_READING: float
CT_SHORT_OVERFLOW: float
CT_SIGNED_OVERFLOW: float
CT_UNSIGNED_OVERFLOW: float

class Core:
    """An open plan. `step` and `kind` may be 0, and `zone` holds pairs of int64: from when, and the UTC offset."""

    def __new__(cls, plan: bytes, isa: str, step: int, kind: int, zone: bytes, /) -> Core: ...
    def run(
        self,
        history: ArrayLike,
        origin: object,
        horizon: int,
        extras: tuple[Any, ...] | None,
        coverage: float,
        wanted: int,
        outputs: Floats = ...,
        /,
    ) -> tuple[Array, ...]:
        """The arrays that are `wanted`. With `outputs`, another engine has run the network."""

    def prepare(
        self, history: ArrayLike, origin: object, horizon: int, extras: tuple[Any, ...] | None, /
    ) -> tuple[Floats, Floats, Floats, Floats, Ints, Floats]:
        """For another engine: filled windows, the clock, weights, contexts, how many steps it must give, and gaps."""

    def features(self, history: Floats, origins: Ints, lags: Ints, leads: Ints, below: Floats, /) -> tuple[Floats, ...]:
        """For training: series, clock, facts, context, slots and lead.

        The facts are the mean, the deviation, the gain, zero's place, the floor, the readings, and 1 if heard lately.
        """

    def tables(self, leads: int, /) -> tuple[Ints, Ints, Floats, Floats]:
        """The spans' starts and ends, each step's slots' starts and ends, each step's lead, and the pace."""

def isas() -> list[str]: ...
def extent(step: int, /) -> tuple[int, int, int]:
    """A season, the default window and the furthest horizon, in steps."""

def fill(windows: ArrayLike, season: int, /) -> Floats: ...
def screen(windows: ArrayLike, season: int, sign: int, /) -> Floats: ...
def clock(local: Ints, step: int, /) -> Floats: ...
def idle_windows(outputs: Floats, horizon: int, classes: bool, /) -> Ints: ...
def tdc(series: ArrayLike, isa: str, /) -> Floats: ...
def multiply_adds(isa: str, int8: bool, rounds: int, /) -> float: ...
def read_tidy(blocks: Iterable[bytes], roles: str, /) -> list[tuple[list[str], Array] | None] | None:
    """For each column, its distinct texts and its rows; None if the CSV holds anything unusual."""

def format_rows(*columns: Floats | tuple[bytes, Ints, Ints]) -> str:
    """CSV lines. A text column is its distinct texts end to end, their edges, and each row's code."""

def kind_by_name(name: bytes, /) -> int:
    """The ct_kind that a KPI's name, in UTF-8, tells."""

def recognised_kind(name: bytes, values: ArrayLike, marked: int, /) -> int:
    """The ct_kind that the name tells and the values of (cells, time) bear out. `marked` is the file's own, or 0."""

# A decision gives the core's records as rows of bytes. Its forecaster is None for the core's own program. Otherwise it
# is called with the first row, the windows, the origin, the horizon, the limits, the levels, the coverage and what
# is wanted. It gives those arrays, flattened; of a band, only the upper edge.
_Forecaster = Callable[..., tuple[Array, ...]] | None

def decision_length(core: Core, /) -> int: ...
def plan_sleep(
    core: Core,
    forecaster: _Forecaster,
    history: Floats,
    origin: int,
    horizon: int,
    below: Floats,
    rule: tuple[Any, ...],
    /,
) -> Array:
    """`rule` has the members of a ct_sleep_rule."""

def find_congestion(
    core: Core,
    forecaster: _Forecaster,
    history: Floats,
    origin: int,
    horizon: int,
    above: Floats | None,
    at_least: int,
    /,
) -> Array: ...
def find_spells(
    core: Core,
    forecaster: _Forecaster,
    history: Floats,
    origin: int,
    false_alerts: float,
    scope: int,
    since: int,
    known: Ints,
    capacity: int,
    wants_down: bool,
    /,
) -> tuple[Array, Ints, Array]:
    """Room for `capacity` records, the number that were found, and where each cell was down."""

def tally_limits(core: Core, history: Floats, limits: Floats, /) -> Ints: ...
def limit_warning(tally: Sequence[int], is_idle: bool, /) -> str | None: ...
def reason_name(reason: int, /) -> str: ...
def likeliest_windows(busy_chances: Floats, step: int, /) -> Ints: ...
def alert_threshold(false_alerts: float, /) -> float: ...
def misses(values: Floats, bands: Floats, trifles: Floats, /) -> Floats: ...
def running_evidence(misses: Floats, /) -> Floats: ...
def with_surges(raw: Floats, screened: Floats, /) -> Floats: ...
def collapse_starts(series: Floats, season: int, /) -> Ints:
    """For each cell; the number of steps where there is no collapse."""
