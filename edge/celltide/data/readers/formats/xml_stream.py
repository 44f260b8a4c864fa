"""Feeds an XML file to expat, within limits on its depth and on the size of a tag or a value."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn
from xml.parsers import expat

from celltide.data.readers.file_bytes import open_bytes
from celltide.errors import FileError

MAX_DEPTH = 32
MAX_TOKEN = 4 << 20  # bytes in one tag, comment or value
_FIRST_BLOCK_BYTES = 1 << 16
_BLOCK_BYTES = 1 << 18
_LATE_DECLARATION = re.compile(
    rb"(?:\xef\xbb\xbf)?(?P<before>(?:\s|<\?xml-stylesheet[^>]*>)+)(?P<declaration><\?xml\s[^>]*>)"
)


def _with_declaration_first(start: bytes) -> bytes:
    """Some nodes write a stylesheet line or blank lines before the XML declaration, which expat refuses."""
    late = _LATE_DECLARATION.match(start)
    if not late:
        return start
    return late["declaration"] + late["before"] + start[late.end() :]


class XmlStream:
    """The base of a streaming parser.

    A subclass sets expat's handler for start tags, counts `_depth` up in it, and calls `_capture` for each element
    whose text it wants. No other text is kept.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._depth = 0
        self._receiver: Callable[[str], None] | None = None  # of the text that is being captured
        self._text_parts: list[str] = []
        self._text_size = 0
        self._expat = expat.ParserCreate()
        self._expat.buffer_text = True
        self._expat.EntityDeclHandler = lambda *_: self._fail("it declares an XML entity, which is refused.")
        self._expat.SkippedEntityHandler = lambda name, _: self._fail(f"it uses the undeclared entity {name}.")

    def parse(self) -> None:
        """Reads the whole file."""
        try:
            self._feed()
        except expat.ExpatError as error:
            problem = f"the XML is cut short or malformed ({expat.ErrorString(error.code)})."
            raise FileError(self._path, problem, error.lineno) from None
        except FileError:  # it is a ValueError too
            raise
        except (LookupError, ValueError) as error:
            raise FileError(self._path, f"its encoding cannot be read ({error}). Save it as UTF-8.") from None

    def _feed(self) -> None:
        with open_bytes(self._path) as stream:
            block = _with_declaration_first(stream.read(_FIRST_BLOCK_BYTES))
            bytes_fed = 0
            while block:
                self._expat.Parse(block, False)
                bytes_fed += len(block)
                if bytes_fed - self._expat.CurrentByteIndex > MAX_TOKEN:
                    self._fail(f"a tag or comment is longer than {MAX_TOKEN >> 20} MiB.")
                block = stream.read(_BLOCK_BYTES)
            self._expat.Parse(b"", True)

    def _fail(self, problem: str) -> NoReturn:
        raise FileError(self._path, problem, self._expat.CurrentLineNumber)

    def _refuse_nesting(self) -> NoReturn:
        self._fail(f"elements are nested inside a value, or over {MAX_DEPTH} deep.")

    def _capture(self, receiver: Callable[[str], None]) -> None:
        """Keeps the text of the element that has just begun. At its end, `receiver` is called with it."""
        self._receiver = receiver
        self._text_size = 0
        self._text_parts.clear()
        self._expat.CharacterDataHandler = self._add_text

    def _add_text(self, text: str) -> None:
        self._text_parts.append(text)
        self._text_size += len(text)
        if self._text_size > MAX_TOKEN:
            self._fail(f"a value is longer than {MAX_TOKEN >> 20} MiB.")

    def _deliver_text(self, receiver: Callable[[str], None]) -> None:
        self._receiver = None
        self._expat.CharacterDataHandler = None
        receiver("".join(self._text_parts).strip())
