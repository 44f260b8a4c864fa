"""Asks Linux's inotify which files have changed. A network mount reports only the changes made on this machine."""

import contextlib
import ctypes
import os
import select
import struct
from typing import NamedTuple

# From <sys/inotify.h>.
_IN_ATTRIB = 0x4
_IN_CLOSE_WRITE = 0x8
_IN_MOVED_TO = 0x80
_IN_CREATE = 0x100
_IN_Q_OVERFLOW = 0x4000
_IN_IGNORED = 0x8000
_WANTED_EVENTS = _IN_ATTRIB | _IN_CLOSE_WRITE | _IN_MOVED_TO | _IN_CREATE
_EVENT_HEADER = struct.Struct("iIII")  # watch, mask, cookie, and the length of the name that follows


class Changes(NamedTuple):
    names: dict[str, set[str]]  # of the changed files, by folder
    overflowed: bool  # the kernel dropped events, so any file may have changed


class FileEvents:
    """Watches folders, but not their subfolders. On a system with no inotify, it never reports a change."""

    def __init__(self) -> None:
        self._libc = ctypes.CDLL(None)
        self._folders: dict[int, str] = {}  # by the number of their watch
        self._descriptor = -1
        if hasattr(self._libc, "inotify_init1"):
            self._descriptor = self._libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC)

    def close(self) -> None:
        if self._descriptor >= 0:
            os.close(self._descriptor)

    def watch(self, folder: str) -> bool:
        """Starts to watch a folder. Returns False if the system cannot."""
        if self._descriptor < 0:
            return False
        watch = self._libc.inotify_add_watch(self._descriptor, os.fsencode(folder), _WANTED_EVENTS)
        if watch < 0:
            return False
        self._folders[watch] = folder
        return True

    def wait(self, seconds: float) -> bool:
        """Sleeps until there is an event, for at most `seconds`. Returns whether there is one."""
        descriptors = [self._descriptor] if self._descriptor >= 0 else []
        readable, _, _ = select.select(descriptors, [], [], seconds)
        return bool(readable)

    def take(self) -> Changes:
        """Returns what has changed since the last call."""
        events = self._read_all()
        names: dict[str, set[str]] = {}
        overflowed = False
        offset = 0
        while offset < len(events):
            watch, mask, _, name_length = _EVENT_HEADER.unpack_from(events, offset)
            name_start = offset + _EVENT_HEADER.size
            offset = name_start + name_length
            if mask & _IN_Q_OVERFLOW:
                overflowed = True
            elif mask & _IN_IGNORED:  # the folder is gone
                self._folders.pop(watch, None)
            elif watch in self._folders:
                name = os.fsdecode(events[name_start:offset].rstrip(b"\0"))
                names.setdefault(self._folders[watch], set()).add(name)
        return Changes(names, overflowed)

    def _read_all(self) -> bytes:
        blocks = []
        with contextlib.suppress(BlockingIOError):
            while self._descriptor >= 0:
                blocks.append(os.read(self._descriptor, 1 << 16))
        return b"".join(blocks)
