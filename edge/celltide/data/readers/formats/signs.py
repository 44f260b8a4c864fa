"""The signs by which a file's first bytes show its format. They stand apart, so that no reader need be imported."""

import itertools
import re
from pathlib import Path

from celltide.data.readers.file_bytes import on_disk

ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")  # a member, or the end of an archive that has none
_TAR_MAGIC = (b"ustar\0", b"ustar ")
_TAR_MAGIC_PLACE = 257
_WORKBOOK_ENDINGS = (".xlsx", ".xlsm", ".xlsb", ".ods")
_MEMBERS_OF_A_DOCUMENT = {"[Content_Types].xml", "xl/workbook.xml", "META-INF/manifest.xml", "mimetype"}
_VES_MEMBER = re.compile(r'"(?:commonEventHeader|perf3gppFields)\\?"\s*:')
_PROMETHEUS = re.compile(
    r'"resultType"\s*:|"errorType"\s*:|"result"\s*:\s*\[\s*\{\s*"(?:metric|values)"\s*:'
    r'|"metric"\s*:\s*\{[^{}]*\}\s*,\s*"values"\s*:\s*\[\s*\['
)
_ANNOTATED_CSV = re.compile(
    r'(?:sep=.\s+)?(?:"?#(?:group|datatype|default|constant|timezone)\b|(?:"")?[,;\t]"?result"?[,;\t]"?table\b)'
)
_STAMP_OF_INFLUX = re.compile(r"\d{4}-\d\d-\d\dT[\d:.]+Z")
_TYPED_TIME_HEADING = re.compile(r"[^\n]*\|dateTime\b")  # the short form of annotations, as in `time|dateTime`


def is_ves(head: str) -> bool:
    """Whether a file that begins with `head` is JSON that holds VES events. An event may stand inside a string."""
    return head.startswith(("{", "[")) and bool(_VES_MEMBER.search(head))


def is_prometheus(head: str) -> bool:
    """Whether JSON that begins with `head` is an answer of Prometheus."""
    return bool(_PROMETHEUS.search(head))


def is_flux_header(names: list[str]) -> bool:
    """Whether a row has the headings that InfluxDB gives to a point's time and measurement, in any order."""
    return "_time" in names and "_measurement" in names


def _has_flux_table(head: str) -> bool:
    """Whether some line is such a header, above a record whose stamps are still as InfluxDB wrote them."""
    if "_measurement" not in head:
        return False
    for line, next_line in itertools.pairwise(head.replace('"', "").splitlines()):
        if is_flux_header(line.split(",")) and _STAMP_OF_INFLUX.search(next_line):
            return True
    return False


def is_annotated_csv(head: str) -> bool:
    """Whether text begins with an annotation, or holds the answer to a Flux query without them."""
    return bool(_ANNOTATED_CSV.match(head) or _TYPED_TIME_HEADING.match(head)) or _has_flux_table(head)


def is_archive(path: Path, head: bytes) -> bool:
    """Whether a file that begins with `head` is a zip or tar archive, and not a workbook or a bundle."""
    if head.startswith(_TAR_MAGIC, _TAR_MAGIC_PLACE) and b"\0" in head:
        return True
    if not head.startswith(ZIP_MAGIC):
        return False
    import zipfile

    try:
        with zipfile.ZipFile(on_disk(path)) as archive:
            names = set(archive.namelist())
    except (zipfile.BadZipFile, NotImplementedError, OSError, UnicodeError):
        return path.suffix.lower() not in _WORKBOOK_ENDINGS  # its reader will say what is wrong with it
    is_bundle = "manifest.json" in names and path.suffix.lower() != ".zip"
    return not is_bundle and names.isdisjoint(_MEMBERS_OF_A_DOCUMENT)
