"""Reads the JSON with which Prometheus answers a range query, or the bare list of series that promtool prints."""

from pathlib import Path
from typing import Any

from celltide.data.readers.assemble.table_readings import WIDE_KPI
from celltide.data.readers.file_contents import Contents
from celltide.data.readers.formats.json_documents import documents
from celltide.data.readers.formats.points import PointCollector, epoch_seconds
from celltide.data.readers.formats.text_encoding import with_encoding
from celltide.data.readers.options import ReadOptions
from celltide.errors import FileError, listed, quoted

_Object = dict[str, Any]


def _series_in(path: Path, answer: _Object, line: int, options: ReadOptions) -> list[_Object]:
    if "metric" in answer:
        return [answer]
    if answer.get("status") == "error":
        raise FileError(path, f"the query failed: {quoted(str(answer.get('error')))}.", line)
    if answer.get("warnings"):  # such as a store that did not answer, so that some data is missing
        options.warn_once("prometheus", f"{path}: Prometheus warned: {listed(answer['warnings'], 3)}.")
    data = answer.get("data", answer)
    if data["resultType"] not in ("matrix", "vector"):
        problem = f"the result is a {data['resultType']}, which has no series. Ask /api/v1/query_range."
        raise FileError(path, problem, line)
    return list(data["result"] or ())


def _add_series(path: Path, series: _Object, line: int, collector: PointCollector, options: ReadOptions) -> None:
    labels = dict(series["metric"])
    # A function such as rate() drops the metric's name.
    kpi = labels.pop("__name__", None) or (options.expressions[0].name if options.kpi else WIDE_KPI)
    if "values" not in series and "value" not in series:
        raise FileError(path, f"{quoted(kpi)} holds histograms, not numbers. Query histogram_sum() of it.", line)
    code = collector.code_of("", labels, line)
    samples = series["values"] if "values" in series else [series["value"]]  # an instant query gives one
    for stamp, value in samples:
        instant = epoch_seconds(float(stamp))
        if instant is None:
            raise FileError(path, f"{stamp} is not a time from 1990 to 2100.", line)
        collector.add(code, instant, kpi, "" if value is None else float(value), line)  # float knows NaN and +Inf


def _read_decoded(path: Path, encoding: str, options: ReadOptions) -> Contents:
    collector = PointCollector(path, options)
    for line, answer in documents(path, encoding):
        try:
            for series in _series_in(path, answer, line, options):
                _add_series(path, series, line, collector, options)
        except FileError:  # it is a ValueError too
            raise
        except KeyError as error:
            raise FileError(path, f"this answer of Prometheus lacks {quoted(error.args[0])}.", line) from None
        except (TypeError, AttributeError, ValueError) as error:
            raise FileError(path, f"a member of this answer of Prometheus is malformed ({error}).", line) from None
    return collector.contents("Prometheus JSON")


def read_prometheus(path: Path, options: ReadOptions) -> Contents:
    """Reads one answer, or several that follow each other. A metric is a KPI, and its labels name the cell."""
    return with_encoding(path, options.encoding, lambda encoding: _read_decoded(path, encoding, options))
