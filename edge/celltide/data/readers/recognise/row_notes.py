"""What a table says of its own rows: whether they can be trusted, and how long an interval they cover."""

import re
from collections.abc import Sequence

import numpy as np

from celltide.arrays import Ints, sorted_distinct
from celltide.data.columns import Coded
from celltide.data.readers.parse.kpi_expressions import key
from celltide.data.readers.parse.numbers import GAPS
from celltide.data.readers.recognise import vocabulary as words
from celltide.data.readers.recognise.sample import Sample
from celltide.data.times import DAY, HOUR, MINUTE

MAX_PERIODS = 3  # a column with more different values numbers its intervals, and does not give their length
_UNIT_SECONDS = {"s": 1, "m": MINUTE, "h": HOUR, "d": DAY}
_USUAL_SECONDS = (300, 600, 900, 1800, 3600)  # with no unit, these are likelier seconds, and other numbers minutes
_PERIOD = re.compile(r"(?:pt?)?(?P<count>\d{1,5})(?:[.,]0+)?(?:e0)? ?(?:(?P<unit>[smhd])[a-z]*)?")
_UNDER_100_PERCENT = re.compile(r"\d\d?([.,]\d+)? ?%")


def _states_quality(table: Sample, column: int) -> bool:
    """Whether a column says which rows can be trusted. Words such as `Reliable` show that under any heading."""
    if table.is_called(column, words.INTEGRITY):
        return True
    texts = {key(text) for text in table.samples[column]}
    verdicts = words.SOUND | words.UNSOUND
    if table.is_called(column, words.SUSPECT) or table.is_called(column, words.RELIABLE):
        return texts <= verdicts | words.YES | words.NO
    return bool(texts) and texts <= verdicts


def _states_period(table: Sample, column: int) -> bool:
    if not table.is_called(column, words.PERIOD):
        return False
    texts = {key(text) for text in table.samples[column]}
    return 0 < len(texts) <= MAX_PERIODS and all(map(stated_periods, texts))


def find_notes(table: Sample) -> None:
    """Fills in the layout's `quality` and `period`."""
    for column in list(table.free):
        if table.is_asked_kpi(column):
            continue
        if _states_quality(table, column):
            table.layout.quality += table.take([column])
        elif _states_period(table, column):
            table.layout.period = column
            table.take([column])


def _unit_in_heading(heading: str) -> str | None:
    """`s`, `m` or `h`, from a heading such as `Period (min)`."""
    heading = key(heading).replace("分钟", "min").replace("_", " ")
    match = re.search(r"min|sec|hour|\b[smh]\b", heading)
    return match[0][0] if match else None


def stated_periods(text: str, heading: str = "") -> list[int]:
    """The seconds that `15`, `900`, `15 min` or `PT15M` may mean, likeliest first. Each divides a day."""
    match = _PERIOD.fullmatch(key(text))
    if not match:
        return []
    count = int(match["count"])
    stated_unit = match["unit"] or _unit_in_heading(heading)
    if stated_unit:
        units = [stated_unit]
    elif count in _USUAL_SECONDS:
        units = ["s", "m"]
    else:
        units = ["m", "s"]
    periods = [count * _UNIT_SECONDS[unit] for unit in units]
    return [period for period in periods if period and DAY % period == 0]


def _confirmed_period(candidates: list[int], times: Ints) -> int | None:
    """The first of the candidates that nine in ten of the distances between these times are multiples of."""
    distances = np.diff(sorted_distinct(np.rint(times / MINUTE))) * MINUTE
    for period in candidates:
        if (distances % period != 0).sum() <= len(distances) // 10:
            # With no unit, a period of 1 is as likely an hour or a day, so the stamps must show a minute.
            return period if period > MINUTE or MINUTE in distances else None
    return None


def row_periods(texts: Coded, heading: str, times: Ints, time: Ints) -> Ints:
    """Each row's period in seconds, from the column `texts`. All are 0 unless the stamps bear the whole column out.

    The time of row i is `times[time[i]]`.
    """
    unknown = np.zeros(len(texts), np.int64)
    if len(texts.texts) > MAX_PERIODS:
        return unknown
    periods = np.zeros(len(texts.texts), np.int64)
    for code, text in enumerate(texts.texts):
        period = _confirmed_period(stated_periods(text, heading), times[sorted_distinct(time[texts.codes == code])])
        if period is None:
            return unknown
        periods[code] = period
    return periods[texts.codes]


def unsound_texts(texts: Sequence[str], heading: str) -> list[bool | None]:
    """For each text of a quality column, whether its rows cannot be trusted. None for a word that says neither."""
    if words.named(words.INTEGRITY, heading):
        return [bool(_UNDER_100_PERCENT.fullmatch(text.strip())) for text in texts]
    if words.named(words.SUSPECT, heading):
        unsound = words.UNSOUND | words.YES
        sound = words.SOUND | words.NO | GAPS
    else:
        unsound = words.UNSOUND | words.NO
        sound = words.SOUND | words.YES | GAPS
    verdicts = dict.fromkeys(unsound, True) | dict.fromkeys(sound, False)
    return [verdicts.get(key(text)) for text in texts]
