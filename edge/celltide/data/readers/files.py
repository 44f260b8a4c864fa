"""Finds the data files in folders, and tells each file's kind from its content."""

import os
from collections.abc import Iterable
from pathlib import Path

from celltide.data.readers.file_bytes import HEAD_BYTES, head_as_text, on_disk, read_head
from celltide.data.readers.formats.json_lines import is_json
from celltide.data.readers.formats.signs import ZIP_MAGIC, is_annotated_csv, is_archive, is_prometheus, is_ves
from celltide.errors import FileError

_HIDDEN_STARTS = (".", "~$", "_SUCCESS", "_metadata", "_common_metadata", "__MACOSX")
_NOT_DATA = (".tmp", ".part", ".partial", ".filepart", ".crc", ".lock", ".xsl", ".xsd", ".dtd", ".md", ".ctide", "~")
_PARQUET_MAGIC = b"PAR1"
_XLS_MAGIC = b"\xd0\xcf\x11\xe0"


def is_data_name(name: str) -> bool:
    """False for what a folder holds beside its data: hidden files, drafts, markers and schemas."""
    return not name.startswith(_HIDDEN_STARTS) and not name.lower().endswith(_NOT_DATA)


def _refuse_folder(error: OSError) -> None:
    raise FileError(error.filename, f"cannot be listed: {error.strerror}.")


def _files_under(top: Path) -> list[Path]:
    files: list[Path] = []
    for folder, subfolders, names in os.walk(top, onerror=_refuse_folder):
        subfolders[:] = filter(is_data_name, subfolders)  # os.walk enters only those that stay
        paths = [Path(folder, name) for name in names if is_data_name(name)]
        files += filter(Path.is_file, paths)
    if not files:
        raise FileError(top, "this folder holds no data files.")
    return sorted(files)


def find_files(paths: Iterable[Path]) -> list[Path]:
    """The files among `paths`, and the data files under the folders among them, each once."""
    files: list[Path] = []
    for path in paths:
        if not on_disk(path).exists():
            raise FileError(path, "no such file or folder.")
        files += _files_under(path) if path.is_dir() else [path]
    return list(dict.fromkeys(files))


def _kind_of_text(path: Path, head: str) -> str:
    if head.startswith("<"):
        return "counters"
    if is_ves(head):
        return "ves"
    if is_json(head):
        return "prometheus" if is_prometheus(head) else "json"
    if is_annotated_csv(head):
        return "annotated csv"
    if "=" not in head and ".lp" not in path.suffixes:  # as in most tables, which then need no further import
        return "text"
    from celltide.data.readers.formats.line_protocol import is_line_protocol

    return "line protocol" if is_line_protocol(path, head) else "text"


def file_kind(path: Path) -> str:
    """Tells from its content which kind a file is.

    A table is text, json, parquet or workbook. The others are counters (XML), ves, line protocol, annotated csv,
    prometheus and archive.
    """
    head = read_head(path)
    if head.startswith(_PARQUET_MAGIC):
        return "parquet"
    if is_archive(path, head):
        return "archive"
    if head.startswith((*ZIP_MAGIC, _XLS_MAGIC)):
        return "workbook"
    text = head_as_text(head)
    if "\0" in text:
        raise FileError(path, "this is a binary file, not a table or a counter file.")
    if not text and len(head) < HEAD_BYTES:
        raise FileError(path, "the file is empty.")
    return _kind_of_text(path, text)
