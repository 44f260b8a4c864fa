"""What a table says of its own rows: whether they can be trusted, and how long an interval they cover."""

import re
from collections.abc import Sequence

import numpy as np

from celltide.arrays import Ints
from celltide.data.columns import Coded
from celltide.data.readers.parse.kpi_expressions import key
from celltide.data.readers.parse.numbers import GAPS
from celltide.data.readers.recognise import vocabulary as words
from celltide.data.times import DAY, HOUR, MINUTE

MAX_PERIODS = 3  # a column with more numbers its intervals
_UNITS = {"s": 1, "m": MINUTE, "h": HOUR, "d": DAY}


def stated_periods(text: str, heading: str = "") -> list[int]:
    """The seconds that `15`, `900`, `15 min` or `PT15M` may mean, likeliest first."""
    match = re.fullmatch(r"(?:pt?)?(\d{1,5})(?:[.,]0+)?(?:e0)? ?(?:([smhd])[a-z]*)?", key(text))
    if not match:
        return []
    named = re.search(r"min|sec|hour|\b[smh]\b", key(heading).replace("分钟", "min").replace("_", " "))
    unit = match[2] or (named[0][0] if named else None)
    periods = [
        int(match[1]) * _UNITS[own] for own in unit or ("sm" if int(match[1]) in (300, 600, 900, 1800, 3600) else "ms")
    ]
    return [period for period in periods if period and DAY % period == 0]


def row_periods(texts: Coded, heading: str, times: Ints, time: Ints) -> Ints:
    """Each row's period in seconds; all 0 unless the stamps bear the column out."""
    periods = np.zeros(len(texts.texts), np.int64)
    for code, text in enumerate(texts.texts if len(texts.texts) <= MAX_PERIODS else ()):
        apart = np.diff(np.unique(np.rint(times[np.unique(time[texts.codes == code])] / MINUTE))) * MINUTE
        fitting = [own for own in stated_periods(text, heading) if (apart % own != 0).sum() <= len(apart) // 10]
        # With no unit, a period of 1 is as likely an hour or a day.
        periods[code] = fitting[0] if fitting and (fitting[0] > MINUTE or MINUTE in apart) else 0
    return periods[texts.codes] * periods.all()


def unsound_texts(texts: Sequence[str], heading: str) -> list[bool | None]:
    """None for a word that says neither."""
    if words.named(words.INTEGRITY, heading):
        return [bool(re.fullmatch(r"\d\d?([.,]\d+)? ?%", text.strip())) for text in texts]
    bad, good = (words.YES, words.NO) if words.named(words.SUSPECT, heading) else (words.NO, words.YES)
    verdicts = dict.fromkeys(bad | words.UNSOUND, True) | dict.fromkeys(good | words.SOUND | GAPS, False)
    return [verdicts.get(key(text)) for text in texts]
