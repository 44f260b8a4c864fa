"""Recognises what InfluxDB adds to a table: InfluxQL's CSV, or a Flux query's answer as a frame or a workbook."""

from celltide.data.readers.recognise.sample import Sample

STEP_FIELD = "GranularityPeriod"  # O-RAN SC's ranpm adds it to each point
NO_STEP_FIELD = (
    f"with no field {STEP_FIELD}, a stamp is read as its interval's start. For ranpm's points, pass --stamps end."
)
_BOOKKEEPING = ("result", "table")
_INFLUXQL_COLUMNS = ["name", "tags", "time"]  # with which its CSV begins


def _declares_step(table: Sample) -> bool:
    """Whether ranpm's field is a column, as after a pivot, or else the field of some row."""
    if STEP_FIELD in table.header:
        return True
    return "_field" in table.header and STEP_FIELD in table.samples[table.header.index("_field")]


def _set_empty_tags_aside(table: Sample) -> None:
    """An InfluxQL query with no GROUP BY leaves its column `tags` empty, which would pass for a KPI."""
    if table.header[: len(_INFLUXQL_COLUMNS)] != _INFLUXQL_COLUMNS:
        return
    tags = table.header.index("tags")
    if not table.samples[tags]:
        table.take([tags])


def find_influx_columns(table: Sample) -> None:
    """Sets the answer's own columns aside. For ranpm's points, whose measurement is a full name, it sets `ends`."""
    _set_empty_tags_aside(table)
    if "_time" not in table.header or "_measurement" not in table.header:
        return
    table.take([column for column in table.free if table.header[column] in _BOOKKEEPING])
    measurements = table.samples[table.header.index("_measurement")]
    if table.options.stamps or not any("=" in measurement for measurement in measurements):
        return
    if _declares_step(table):
        table.layout.ends = True
    else:
        table.options.warn_once("ranpm", f"{table.path}: {NO_STEP_FIELD}")
