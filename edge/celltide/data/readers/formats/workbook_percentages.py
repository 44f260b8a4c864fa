"""Finds the fields that a workbook shows as percentages. The workbook library gives only their stored fractions."""

import itertools
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from xml.parsers import expat

Field = tuple[int, int]  # row and column, from 0
_BUILT_IN = ("9", "10")


def column_number(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def _walk(archive: zipfile.ZipFile, member: str, visit: Callable[[str, dict[str, str]], None]) -> None:
    """Visits each element, with the prefixes of names left out."""

    def refuse(*_: object) -> None:
        raise zipfile.BadZipFile("it declares an XML entity")

    parser = expat.ParserCreate()
    parser.EntityDeclHandler = refuse
    parser.StartElementHandler = lambda tag, own: visit(
        tag.rpartition(":")[2], {name.rpartition(":")[2]: value for name, value in own.items()}
    )
    if member in archive.namelist():
        with archive.open(member) as stream:
            try:
                parser.ParseFile(stream)
            except (expat.ExpatError, ValueError) as error:
                raise zipfile.BadZipFile(f"{member}: {error}") from None


def _elements(archive: zipfile.ZipFile, member: str) -> list[tuple[str, dict[str, str]]]:
    found: list[tuple[str, dict[str, str]]] = []
    _walk(archive, member, lambda *element: found.append(element))
    return found


def _percent_styles(archive: zipfile.ZipFile) -> set[str]:
    elements = _elements(archive, "xl/styles.xml")
    codes = {own.get("numFmtId"): own.get("formatCode", "") for tag, own in elements if tag == "numFmt"}
    # A sign in quotes or after a backslash is only a label, and scales nothing.
    formats = {*_BUILT_IN, *(number for number, code in codes.items() if "%" in re.sub(r'"[^"]*"|[\\_*].', "", code))}
    styles = [own for tag, own in itertools.dropwhile(lambda element: element[0] != "cellXfs", elements) if tag == "xf"]
    return {str(index) for index, own in enumerate(styles) if own.get("numFmtId") in formats}


def _in_office_xml(archive: zipfile.ZipFile, sheet: str, styles: set[str]) -> set[Field]:
    link = next(
        (
            own.get("id")
            for tag, own in _elements(archive, "xl/workbook.xml")
            if tag == "sheet" and own.get("name") == sheet
        ),
        None,
    )
    target = next(
        (own.get("Target", "") for _, own in _elements(archive, "xl/_rels/workbook.xml.rels") if own.get("Id") == link),
        "",
    )
    found, at = set[Field](), [-1, -1]

    def visit(tag: str, own: dict[str, str]) -> None:
        if tag == "row":
            at[:] = int(own.get("r", at[0] + 2)) - 1, -1
        elif tag == "c":
            at[1] = column_number(own["r"].rstrip("0123456789")) - 1 if "r" in own else at[1] + 1
            if own.get("s", "0") in styles:
                found.add((at[0], at[1]))

    _walk(archive, target[1:] if target.startswith("/") else f"xl/{target}", visit)
    return found


def _in_open_document(archive: zipfile.ZipFile, sheet: str) -> set[Field]:
    found, inside, rows, column = set[Field](), False, range(0), 0

    def visit(tag: str, own: dict[str, str]) -> None:
        nonlocal inside, rows, column
        if tag == "table":
            inside, rows = own.get("name") == sheet, range(0)
        elif tag == "table-row":
            rows, column = range(rows.stop, rows.stop + int(own.get("number-rows-repeated", 1))), 0
        elif tag in ("table-cell", "covered-table-cell"):
            first, column = column, column + int(own.get("number-columns-repeated", 1))
            if inside and own.get("value-type") == "percentage":
                found.update(itertools.product(rows, range(first, column)))

    _walk(archive, "content.xml", visit)
    return found


def percent_fields(path: Path, sheet: str) -> set[Field]:
    if not zipfile.is_zipfile(path):
        return set()
    with zipfile.ZipFile(path) as archive:
        styles = _percent_styles(archive)
        return _in_office_xml(archive, sheet, styles) if styles else _in_open_document(archive, sheet)
