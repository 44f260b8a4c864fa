"""Opens the sheets of a workbook as tables of text, with the `train` extra."""

import datetime
import itertools
import re
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from celltide.data.readers.file_bytes import max_unpacked, on_disk
from celltide.data.readers.formats.text_table import SAMPLE_ROWS, NumberedRow, TextTable, in_chunks
from celltide.data.readers.formats.workbook_percentages import Field, column_number, percent_fields
from celltide.errors import FileError, nearest, quoted, require

MAX_UNPACKED = 2 << 30
MAX_FIELDS = 100_000_000  # the workbook library holds a sheet as a full rectangle
_DIMENSION = re.compile(rb'<dimension ref="\w+:(?P<column>[A-Z]{1,3})(?P<row>\d{1,8})"')  # a sheet's last field


def _number_text(number: float) -> str:
    if number.is_integer():
        return str(int(number))
    # A further zero marks the point as decimal, where 1.234 would be unclear.
    return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(number))


def _text(value: object, is_percent: bool) -> str:
    """A field as the sheet's CSV would hold it."""
    if isinstance(value, float | int) and not isinstance(value, bool):
        if is_percent:
            return _number_text(float(f"{100 * value:.15g}")) + "%"  # rounded, as 100 * 0.07 is 7.000000000000001
        return _number_text(float(value))
    if isinstance(value, datetime.timedelta):
        hours, minutes = divmod(round(value.total_seconds() / 60), 60)
        return f"{hours}:{minutes:02}"
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return str(value)


def _values(sheet: Any) -> list[list[object]]:
    """A sheet's rows. A label that is merged down a column, as a grouped table has them, stands in each of its rows."""
    rows: list[list[object]] = sheet.to_python(skip_empty_area=False)
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        if left != right:
            continue
        for row in rows[top + 1 : bottom + 1]:
            row[left : left + 1] = rows[top][left : left + 1]  # slices, as the range may reach past the last value
    return rows


def _check_size(path: Path) -> None:
    with zipfile.ZipFile(on_disk(path)) as archive:
        if "manifest.json" in archive.namelist():
            raise FileError(path, "this is a bundle, not data. Pass it with --bundle.")
        unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > min(MAX_UNPACKED, max_unpacked(on_disk(path).stat().st_size)):
            raise FileError(path, f"it unpacks to {unpacked >> 20:,} MiB, which is past the limit. Save it as CSV.")
        for name in archive.namelist():
            with archive.open(name) as member:
                corner = _DIMENSION.search(member.read(4096))
            if corner and int(corner["row"]) * column_number(corner["column"].decode()) > MAX_FIELDS:
                raise FileError(path, f"a sheet spans over {MAX_FIELDS:,} fields. Save it as CSV.")


def _table(name: str, rows: list[list[object]], percentages: set[Field]) -> TextTable:
    def text_rows(skip: int) -> Iterator[NumberedRow]:
        for row in range(skip, len(rows)):
            yield row + 1, [_text(value, (row, column) in percentages) for column, value in enumerate(rows[row])]

    sample = [row for _, row in itertools.islice(text_rows(0), SAMPLE_ROWS)]
    return TextTable(sample, lambda skip: in_chunks(text_rows(skip)), {"format": "workbook", "sheet": name})


def sheets(path: Path, wanted: Sequence[str], optional: bool = False) -> list[TextTable]:
    """The sheets that are `wanted`, or else all. With `optional`, the names may be meant for another workbook."""
    calamine = require("python_calamine")
    file = on_disk(path)
    try:
        if zipfile.is_zipfile(file):
            _check_size(path)
        with file.open("rb") as stream:
            book = calamine.CalamineWorkbook.from_filelike(stream)
        for name in wanted:
            if name not in book.sheet_names and not optional:
                raise FileError(path, f"there is no sheet {quoted(name)}. {nearest(name, book.sheet_names)}")
        names = [name for name in book.sheet_names if name in wanted] or book.sheet_names
        return [_table(name, _values(book.get_sheet_by_name(name)), percent_fields(file, name)) for name in names]
    except (calamine.CalamineError, zipfile.BadZipFile) as error:
        raise FileError(path, f"this is not a readable workbook ({error}). If it is an archive, unpack it.") from None
