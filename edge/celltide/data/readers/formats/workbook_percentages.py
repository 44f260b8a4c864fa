"""Finds the fields that a workbook shows as percentages. The workbook library gives only their stored fractions."""

import itertools
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from xml.parsers import expat

Field = tuple[int, int]  # row and column, from 0
_Attributes = dict[str, str]

_BUILT_IN_PERCENT_FORMATS = ("9", "10")  # 0% and 0.00%
_LITERAL_TEXT = re.compile(r'"[^"]*"|[\\_*].')  # in a number format, a percent sign here is a label and scales nothing


class _Element(NamedTuple):
    tag: str
    attributes: _Attributes


def column_number(letters: str) -> int:
    """The number of a spreadsheet's column: 1 for A, and 27 for AA."""
    number = 0
    for letter in letters:
        number = 26 * number + ord(letter) - ord("A") + 1
    return number


def _refuse_entity(*_: object) -> None:
    raise zipfile.BadZipFile("it declares an XML entity")


def _walk(archive: zipfile.ZipFile, member: str, visit: Callable[[str, _Attributes], None]) -> None:
    """Visits each element of a member, if there is such a member. The prefixes of names are left out."""
    if member not in archive.namelist():
        return

    def start_element(tag: str, attributes: _Attributes) -> None:
        visit(tag.rpartition(":")[2], {name.rpartition(":")[2]: value for name, value in attributes.items()})

    parser = expat.ParserCreate()
    parser.EntityDeclHandler = _refuse_entity
    parser.StartElementHandler = start_element
    with archive.open(member) as stream:
        try:
            parser.ParseFile(stream)
        except (expat.ExpatError, ValueError) as error:
            raise zipfile.BadZipFile(f"{member}: {error}") from None


def _elements(archive: zipfile.ZipFile, member: str) -> list[_Element]:
    elements: list[_Element] = []
    _walk(archive, member, lambda tag, attributes: elements.append(_Element(tag, attributes)))
    return elements


def _percent_styles(archive: zipfile.ZipFile) -> set[str]:
    """The numbers of an .xlsx file's cell styles whose format is a percentage."""
    elements = _elements(archive, "xl/styles.xml")
    format_codes = {
        attributes.get("numFmtId"): attributes.get("formatCode", "") for tag, attributes in elements if tag == "numFmt"
    }
    percent_formats = {number for number, code in format_codes.items() if "%" in _LITERAL_TEXT.sub("", code)}
    percent_formats.update(_BUILT_IN_PERCENT_FORMATS)
    from_cell_styles_on = itertools.dropwhile(lambda element: element.tag != "cellXfs", elements)
    styles = [attributes for tag, attributes in from_cell_styles_on if tag == "xf"]
    return {str(number) for number, style in enumerate(styles) if style.get("numFmtId") in percent_formats}


def _member_of_sheet(archive: zipfile.ZipFile, sheet: str) -> str:
    """The member of an .xlsx file that holds the sheet of this name."""
    link = None
    for tag, attributes in _elements(archive, "xl/workbook.xml"):
        if tag == "sheet" and attributes.get("name") == sheet:
            link = attributes.get("id")
            break
    for _, attributes in _elements(archive, "xl/_rels/workbook.xml.rels"):
        if attributes.get("Id") == link:
            target = attributes.get("Target", "")
            return target[1:] if target.startswith("/") else f"xl/{target}"
    return ""


def _in_office_xml(archive: zipfile.ZipFile, sheet: str, styles: set[str]) -> set[Field]:
    """In .xlsx, a row or a cell states its place in `r`, or else follows the one before."""
    fields: set[Field] = set()
    row = -1
    column = -1

    def visit(tag: str, attributes: _Attributes) -> None:
        nonlocal row, column
        if tag == "row":
            row = int(attributes["r"]) - 1 if "r" in attributes else row + 1
            column = -1
        elif tag == "c":
            column = column_number(attributes["r"].rstrip("0123456789")) - 1 if "r" in attributes else column + 1
            if attributes.get("s", "0") in styles:
                fields.add((row, column))

    _walk(archive, _member_of_sheet(archive, sheet), visit)
    return fields


def _in_open_document(archive: zipfile.ZipFile, sheet: str) -> set[Field]:
    """In .ods, one element may stand for a run of equal rows or cells."""
    fields: set[Field] = set()
    is_in_sheet = False
    rows = range(0)
    columns = range(0)

    def visit(tag: str, attributes: _Attributes) -> None:
        nonlocal is_in_sheet, rows, columns
        if tag == "table":
            is_in_sheet = attributes.get("name") == sheet
            rows = range(0)
        elif tag == "table-row":
            rows = range(rows.stop, rows.stop + int(attributes.get("number-rows-repeated", 1)))
            columns = range(0)
        elif tag in ("table-cell", "covered-table-cell"):
            columns = range(columns.stop, columns.stop + int(attributes.get("number-columns-repeated", 1)))
            if is_in_sheet and attributes.get("value-type") == "percentage":
                fields.update(itertools.product(rows, columns))

    _walk(archive, "content.xml", visit)
    return fields


def percent_fields(path: Path, sheet: str) -> set[Field]:
    """The fields of a sheet that an .xlsx or .ods file shows as percentages."""
    if not zipfile.is_zipfile(path):
        return set()
    with zipfile.ZipFile(path) as archive:
        styles = _percent_styles(archive)
        if styles:
            return _in_office_xml(archive, sheet, styles)
        return _in_open_document(archive, sheet)
