"""Opens the files inside a zip or tar archive, one at a time, within the limits on unpacking.

A member is copied to a temporary file whose name is ours, so no name in the archive can lead anywhere on disk.
"""

import calendar
import contextlib
import os
import stat
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple

from celltide.data.readers.file_bytes import MAX_RATIO, max_unpacked, on_disk, open_bytes, read_head, standing_in
from celltide.data.readers.formats.signs import is_archive
from celltide.errors import FileError

MAX_MEMBERS = 200_000
MAX_UNPACKED = 16 << 30  # bytes, of all the members together
MAX_NESTING = 3  # archives within archives, counting the outermost
_MAX_TAR_HEADER = 1 << 20  # bytes of a long name or of further attributes, which tarfile holds in memory
_COPY_BYTES = 1 << 20
_DAMAGE = (zipfile.BadZipFile, tarfile.TarError, zlib.error, EOFError, NotImplementedError, UnicodeError)


class _Member(NamedTuple):
    name: str
    modified: float  # seconds since 1970
    open: Callable[[], IO[bytes] | None]  # it gives None for a link or a device
    is_folder: bool


def _zip_members(path: Path) -> Iterator[_Member]:
    with zipfile.ZipFile(on_disk(path)) as archive:
        for entry in archive.infolist():
            if entry.flag_bits & 1:
                raise FileError(path, "the archive is encrypted. Unpack it with its password.")

            def open_entry(entry: zipfile.ZipInfo = entry) -> IO[bytes] | None:
                return None if stat.S_ISLNK(entry.external_attr >> 16) else archive.open(entry)

            year, month, *day_and_time = entry.date_time
            modified = calendar.timegm((year, min(max(month, 1), 12), *day_and_time))  # a zip states no zone
            yield _Member(entry.filename, modified, open_entry, entry.is_dir())


class _CheckedTarInfo(tarfile.TarInfo):
    """Refuses an extended header that is too long, before tarfile reads it."""

    def _proc_member(self, archive: tarfile.TarFile) -> tarfile.TarInfo:
        if not self.isreg() and self.size > _MAX_TAR_HEADER:
            raise tarfile.ReadError("a header is too long")
        return super()._proc_member(archive)  # type: ignore[misc]  # tarfile means it to be overridden


def _tar_members(path: Path) -> Iterator[_Member]:
    with open_bytes(path) as stream, tarfile.open(fileobj=stream, mode="r|", tarinfo=_CheckedTarInfo) as archive:
        for entry in archive:

            def open_entry(entry: tarfile.TarInfo = entry) -> IO[bytes] | None:
                return archive.extractfile(entry) if entry.isreg() else None

            yield _Member(entry.name, entry.mtime, open_entry, entry.isdir())
        # tarfile stops in silence at a header that is cut or damaged. A whole archive ends in blocks of zeros.
        rest = archive.fileobj.read(tarfile.BLOCKSIZE) if archive.fileobj else b""
        if len(rest) < tarfile.BLOCKSIZE or any(rest):
            raise tarfile.ReadError("its end is missing")
        while stream.read(_COPY_BYTES):  # a compressed stream's checksum follows its last byte
            pass


class _Unpacker:
    """Unpacks one archive. Archives and compressed files inside it draw on the same allowance."""

    def __init__(self, path: Path, is_data_name: Callable[[str], bool]) -> None:
        self._path = path
        self._is_data_name = is_data_name
        self._bytes_left = min(MAX_UNPACKED, max_unpacked(on_disk(path).stat().st_size))
        self._members_left = MAX_MEMBERS

    def _spend(self, size: int) -> None:
        self._bytes_left -= size
        if self._bytes_left < 0:
            limit = f"{MAX_RATIO} times its size, or {MAX_UNPACKED >> 30} GiB"
            raise FileError(self._path, f"it unpacks to over {limit}. If that is right, unpack it.")

    def _copy(self, source: IO[bytes], copy: IO[bytes], modified: float) -> None:
        while block := source.read(_COPY_BYTES):
            self._spend(len(block))
            copy.write(block)
        copy.flush()
        with contextlib.suppress(OverflowError, ValueError):
            os.utime(copy.name, (modified, modified))

    def _spend_on_packed(self, member: Path) -> None:
        """Counts what a compressed member or a workbook will unpack to, so that the limit does not multiply."""
        size = on_disk(member).stat().st_size
        if zipfile.is_zipfile(on_disk(member)):
            with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(on_disk(member)) as book:
                self._spend(sum(entry.file_size for entry in book.infolist()))
            return
        unpacked_size = 0
        with contextlib.suppress(FileError), open_bytes(member) as stream:  # its reader reports any damage
            while unpacked_size - size <= self._bytes_left and (block := stream.read(_COPY_BYTES)):
                unpacked_size += len(block)
        self._spend(max(unpacked_size - size, 0))

    def _data_members(self, archive: Path) -> Iterator[tuple[Path, _Member]]:
        """Each member that may be data, under the path by which messages name it."""
        is_zip = read_head(archive).startswith(b"PK")
        for member in _zip_members(archive) if is_zip else _tar_members(archive):
            self._members_left -= 1
            if self._members_left < 0:
                raise FileError(self._path, f"it holds over {MAX_MEMBERS:,} files. Unpack it.")
            parts = [part for part in PurePosixPath(member.name.replace("\\", "/")).parts if part.strip("/.")]
            if parts and not member.is_folder and all(map(self._is_data_name, parts)):
                yield archive.joinpath(*parts), member

    def _is_archive(self, member: Path) -> bool:
        with contextlib.suppress(FileError):  # its reader reports any damage
            return is_archive(member, read_head(member))
        return False

    def files(self, archive: Path, depth: int) -> Iterator[Path]:
        if depth > MAX_NESTING:
            raise FileError(self._path, f"it holds archives within archives, over {MAX_NESTING} deep. Unpack it.")
        try:
            for path, member in self._data_members(archive):
                source = member.open()
                if source is None:
                    continue
                with source, tempfile.NamedTemporaryFile() as copy, standing_in(path, Path(copy.name)):
                    self._copy(source, copy, member.modified)
                    if self._is_archive(path):
                        yield from self.files(path, depth + 1)
                    else:
                        self._spend_on_packed(path)
                        yield path
        except _DAMAGE as error:
            raise FileError(archive, f"the archive is cut short or damaged ({error}).") from None
        except OSError as error:
            raise FileError(archive, f"cannot be unpacked: {error.strerror or error}.") from None


def archived_files(path: Path, is_data_name: Callable[[str], bool]) -> Iterator[Path]:
    """Each data file in an archive, as a path such as pm.zip/north/a.xml, which can be read until the next is given."""
    file_count = 0
    for member in _Unpacker(path, is_data_name).files(path, depth=1):
        file_count += 1
        yield member
    if not file_count:
        raise FileError(path, "this archive holds no data files.")
