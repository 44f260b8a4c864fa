"""Recognises the columns that give a table's times."""

from celltide.data.readers.parse.kpi_expressions import key
from celltide.data.readers.parse.stamps import parse_clock, parse_stamp
from celltide.data.readers.recognise import vocabulary as words
from celltide.data.readers.recognise.sample import Sample
from celltide.errors import listed, quoted


def _kind(table: Sample, column: int) -> str | None:
    """complete, date, clock, or None for a column that holds no time."""
    name, sample, asked = table.header[column], table.samples[column], list(map(key, table.options.time_column))
    is_kpi = key(name) in table.options.wanted or (words.squeezed(name) == "data" and table.numeric(column))
    by_name = words.named(words.TIME, name) or key(name) in asked
    names_clock = by_name or words.named(words.HOUR, name)
    if (is_kpi and key(name) not in asked) or not sample or (table.numeric(column) and not names_clock):
        return None
    stamps = [stamp for text in sample if (stamp := parse_stamp(text, serial=by_name))]
    if 2 * len(stamps) >= len(sample):
        return "date" if all(stamp.clock is None for stamp in stamps) else "complete"
    if 2 * sum(parse_clock(text) is not None for text in sample) < len(sample):
        return None
    counts = words.squeezed(name) in ("day", "period", "interval")  # plain numbers there are no hours
    return "clock" if ":" in sample[0] or (names_clock and not counts) else None


def _one(table: Sample, columns: list[int]) -> int:
    """Among several that hold times: any if they agree, else the one that is not the interval's end."""
    if len(varying := [column for column in columns if len(table.samples[column]) > 2]) == 1 and all(
        len(table.samples[column]) == 1 for column in columns if column not in varying
    ):
        return varying[0]  # the others are the bounds of a query
    starts = [column for column in columns if words.named(words.START, table.header[column])]
    others = [column for column in columns if not words.named(words.END, table.header[column])]
    if all(table.samples[column] == table.samples[columns[0]] for column in columns):
        return columns[0]
    if len(others) == 1 and (starts == others or words.named(words.TIME, table.header[others[0]])):
        return others[0]
    names = table.layout.names(columns)
    raise table.fail(f"several columns hold times: {listed(names)}. Pass one, as in --time-column {quoted(names[0])}.")


def _candidates(table: Sample) -> tuple[dict[int, str], list[int]]:
    """The columns of times with their kinds, and those of minutes. --time-column narrows both."""
    chosen = table.given(table.options.time_column, "--time-column")
    kinds = {column: kind for column in table.free if (kind := _kind(table, column))}
    has_max = "max" in map(words.squeezed, table.header)  # then `min` is a KPI
    minutes = [c for c in table.called(words.MINUTE) if c in chosen or not (has_max and key(table.header[c]) == "min")]
    table.take([*kinds, *chosen, *(minutes if "clock" in kinds.values() else [])])
    if not chosen:
        return kinds, minutes
    kinds = {c: kinds.get(c, "clock" if index else "complete") for index, c in enumerate(chosen) if c not in minutes}
    return kinds, [column for column in minutes if column in chosen]


def _date_without_stamps(table: Sample, clocks: list[int]) -> list[int]:
    squeezed = [words.squeezed(name) for name in table.header]
    if all(name in squeezed for name in words.CALENDAR):
        return [squeezed.index(name) for name in words.CALENDAR]
    if named := [column for column in table.called(words.TIME) if not table.numeric(column) or not clocks]:
        return named[:1]  # reading it will name the value that is no time
    if epochs := [c for c in table.free if table.samples[c] and all(map(parse_stamp, table.samples[c]))]:
        return [_one(table, epochs)]
    if clocks:
        raise table.fail(
            f"{quoted(table.header[clocks[0]])} holds a time of day with no date. Add a column with the date."
        )
    raise table.fail(f"no column holds a date, among {listed(table.header)}. Pass --time-column.")


def _clock_parts(table: Sample, clocks: list[int], minutes: list[int], complete: bool) -> dict[str, int]:
    def has_minutes(column: int) -> bool:
        return ":" in "".join(table.samples[column])

    starts = [column for column in clocks if not words.named(words.END, table.header[column])]
    if not (usable := starts or (clocks if len(clocks) == 1 and not complete else [])):
        return {}
    clock = _one(table, list(filter(has_minutes, usable)) or usable)
    return {"clock": clock, "minute": minutes[0]} if minutes and not has_minutes(clock) else {"clock": clock}


def find_time(table: Sample) -> None:
    layout, (kinds, minutes) = table.layout, _candidates(table)
    complete, dates, clocks = ([c for c in kinds if kinds[c] == kind] for kind in ("complete", "date", "clock"))
    layout.time = (
        [_one(table, complete or dates)] if complete or dates else table.take(_date_without_stamps(table, clocks))
    )
    layout.parts = _clock_parts(table, clocks, minutes, bool(complete))
    if complete and (same_row := [column for column in dates if words.named(words.TIME, table.header[column])]):
        layout.parts["date"] = same_row[0]

    label = table.header[layout.time[0] if complete else layout.parts.get("clock", layout.time[0])]
    layout.ends = table.options.stamps == "end" if table.options.stamps else words.marks_end(label)
    layout.zone = words.zone_of(label) or words.zone_of(table.header[layout.time[0]])
