"""What an output file's ending asks for: a format, and perhaps compression or an archive around it."""

import contextlib
import gzip
import io
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

from celltide.data.writing.whole_files import check_place, whole_file
from celltide.errors import CelltideError, FileError, require

_COMPRESSIONS = (".gz", ".bz2", ".xz")
_ARCHIVES = (".zip", ".tar")
JSON_LINES = (".jsonl", ".ndjson")
_GZIP_LEVEL = 6
# The formats that are not text, and the module that each needs.
_BINARY_FORMATS = {".parquet": "pyarrow", ".feather": "pyarrow", ".arrow": "pyarrow", ".xlsx": "openpyxl", ".ods": None}
_WITH_NO_WRITER = (".xls", ".xlsb", ".xlsm", ".xml", ".zst")


class Ending(NamedTuple):
    """The parts of a name such as rows.tsv.tar.gz, in lower case. A part that it lacks is empty."""

    format: str
    archive: str
    compression: str
    inner_name: str  # of the file inside the archive


def ending_of(path: Path | None) -> Ending:
    """Takes an output's name apart. Standard output has no ending."""
    name = Path(path.name if path else "")
    if name.suffix.lower() == ".tgz":
        name = name.with_suffix(".tar.gz")
    compression = ""
    if name.suffix.lower() in _COMPRESSIONS:
        compression = name.suffix.lower()
        name = Path(name.stem)
    archive = ""
    if name.suffix.lower() in _ARCHIVES:
        archive = name.suffix.lower()
        name = Path(name.stem)
    inner_name = name.name if name.suffix else f"{name.name}.csv"
    return Ending(name.suffix.lower(), archive, compression, inner_name)


def names_json(path: Path | None) -> bool:
    """Whether an output's ending asks for JSON, as one document or as a line for each."""
    return ending_of(path).format in (".json", *JSON_LINES)


def check_writable(path: Path) -> None:
    """Fails before the work, rather than after it, if `path` cannot be written as its ending says."""
    check_place(path)
    table_format = ending_of(path).format
    if table_format in _WITH_NO_WRITER:
        raise FileError(path, f"celltide has no library that writes {table_format}. Use .csv, .xlsx or .parquet.")
    library = _BINARY_FORMATS.get(table_format)
    if library:
        try:
            require(library)
        except CelltideError as error:
            raise FileError(path, f"{error} Or write .csv.") from None


def _compressing(stream: IO[bytes], compression: str) -> Any:
    if compression == ".gz":
        return gzip.GzipFile("", "wb", _GZIP_LEVEL, stream, mtime=0)  # with no name or time, equal rows are equal bytes
    if compression == ".bz2":
        return require("bz2").BZ2File(stream, "wb")
    return require("lzma").LZMAFile(stream, "wb")


@contextlib.contextmanager
def _zip_member(stream: IO[bytes], name: str) -> Iterator[IO[bytes]]:
    import zipfile

    with (
        zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive,
        archive.open(name, "w", force_zip64=True) as member,
    ):
        yield member


@contextlib.contextmanager
def _tar_member(stream: IO[bytes], name: str) -> Iterator[IO[bytes]]:
    import tarfile
    import tempfile

    # A member's size stands before its bytes, so they are collected first.
    with tempfile.TemporaryFile() as content:
        yield content
        member = tarfile.TarInfo(name)
        member.size = content.tell()
        content.seek(0)
        with tarfile.open(fileobj=stream, mode="w|") as archive:
            archive.addfile(member, content)


@contextlib.contextmanager
def binary_output(path: Path) -> Iterator[IO[bytes]]:
    """Opens a whole file, compressed or inside an archive if its ending says so."""
    check_writable(path)
    ending = ending_of(path)
    with contextlib.ExitStack() as layers:
        stream = layers.enter_context(whole_file(path))
        if ending.compression:
            stream = layers.enter_context(_compressing(stream, ending.compression))
        if ending.archive == ".zip":
            stream = layers.enter_context(_zip_member(stream, ending.inner_name))
        elif ending.archive == ".tar":
            stream = layers.enter_context(_tar_member(stream, ending.inner_name))
        yield stream


@contextlib.contextmanager
def text_output(path: Path | None) -> Iterator[IO[str]]:
    """Opens standard output, or else a whole file of text."""
    if path is None:
        yield sys.stdout
        return
    table_format = ending_of(path).format
    if table_format in _BINARY_FORMATS:
        raise FileError(path, f"this result is a report, and {table_format} holds only rows. Name a file of text.")
    with binary_output(path) as binary:
        stream = io.TextIOWrapper(binary, encoding="utf-8", newline="")
        try:
            yield stream
        finally:
            stream.detach()
