"""Reads the members of a bundle's zip, also where someone has unpacked it and zipped it again."""

import io
import zipfile
from collections.abc import Iterator
from pathlib import Path

from celltide.errors import FileError, listed

MAX_BYTES = 256 << 20  # packed or unpacked
MAX_MEMBERS = 64
MANIFEST = "manifest.json"

_BLOCK_BYTES = 1 << 16
_ENCRYPTED_FLAG = 1
_DESKTOP_FILES = (".DS_Store", "Thumbs.db", "desktop.ini")


def _path_in_zip(entry: zipfile.ZipInfo) -> str:
    """Some Windows archivers part folders with backslashes."""
    return entry.filename.replace("\\", "/")


def _is_clutter(path: str) -> bool:
    """Whether an entry is a folder, or a file that a desktop adds by itself."""
    *folders, name = path.split("/")
    return not name or "__MACOSX" in folders or name.startswith("._") or name in _DESKTOP_FILES


def _manifest_folders(paths: list[str]) -> list[str]:
    """The folders that hold a manifest, each with its last slash. The zip's top is the empty text."""
    return [path.removesuffix(MANIFEST) for path in paths if path.rpartition("/")[2] == MANIFEST]


def holds_a_bundle(archive: zipfile.ZipFile) -> bool:
    """Tells a bundle from a zip of data files, one of whose folders may have a manifest of its own."""
    paths = [_path_in_zip(entry) for entry in archive.infolist()]
    return MANIFEST in paths or any(f"{folder}model.onnx" in paths for folder in _manifest_folders(paths))


class Archive:
    """A bundle's members, by their names relative to its manifest. `path` only names the file in errors."""

    def __init__(self, path: Path, data: bytes) -> None:
        self._path = path
        self._zip = zipfile.ZipFile(io.BytesIO(data))
        entries = [entry for entry in self._zip.infolist() if not _is_clutter(_path_in_zip(entry))]
        self._check_readable(entries)
        paths = [_path_in_zip(entry) for entry in entries]
        folder = self._bundle_folder(paths)
        self.names = [path_in_zip.removeprefix(folder) for path_in_zip in paths]  # a name that stands twice stays twice
        self._entries = dict(zip(self.names, entries, strict=True))

    def _check_readable(self, entries: list[zipfile.ZipInfo]) -> None:
        if len(entries) > MAX_MEMBERS or sum(entry.file_size for entry in entries) > MAX_BYTES:
            raise FileError(self._path, f"a bundle may hold {MAX_MEMBERS} members and {MAX_BYTES >> 20} MiB in all.")
        way_out = "Copy the original bundle, or zip it with plain `zip -r`."
        for entry in entries:
            if entry.flag_bits & _ENCRYPTED_FLAG:
                raise FileError(self._path, f"the zip has a password. {way_out}")
            if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise FileError(self._path, f"the zip has a compression other than deflate. {way_out}")

    def _bundle_folder(self, paths: list[str]) -> str:
        folders = _manifest_folders(paths)
        if "" in folders:
            return ""
        if len(folders) == 1:
            return folders[0]
        if folders:
            raise FileError(self._path, f"this zip holds several bundles: {listed(folders)}. Zip one at a time.")
        bundles = [path for path in paths if path.endswith(".ctide")]
        if bundles:
            raise FileError(self._path, f"this is not a bundle, but a zip around {listed(bundles)}. Unzip it first.")
        raise FileError(self._path, f"this is not a bundle: the zip holds no {MANIFEST}. `celltide export` makes one.")

    def blocks(self, name: str) -> Iterator[bytes]:
        """A member in blocks, so that one that understates its size is cut off and not unpacked whole."""
        with self._zip.open(self._entries[name]) as member:
            while block := member.read(_BLOCK_BYTES):
                yield block

    def sizes(self) -> dict[str, int]:
        """Each member's unpacked size in bytes."""
        return {name: entry.file_size for name, entry in self._entries.items()}
