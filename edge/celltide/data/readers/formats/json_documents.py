"""Reads the JSON values of a file one at a time, however they are spread over lines."""

import io
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

from celltide.data.readers.file_bytes import open_bytes
from celltide.errors import FileError

MAX_DOCUMENT = 128 << 20  # characters in one value, which takes about ten times as many bytes once it is parsed
_BLOCK_CHARACTERS = 1 << 20
_NOT_WHITE_SPACE = re.compile(r"\S")
# Numbers stay as they were written, so that a long name of digits loses none.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)


class Document(NamedTuple):
    line: int  # on which it begins
    value: Any  # with every number as text


class _Scanner:
    """A place in a stream of JSON text. It holds only the text from that place on."""

    def __init__(self, path: Path, stream: IO[str]) -> None:
        self._path = path
        self._stream = stream
        self._text = ""
        self._position = 0
        self.line = 1

    def _advance_to(self, position: int) -> None:
        self.line += self._text.count("\n", self._position, position)
        self._position = position

    def _read_more(self) -> bool:
        """Adds several times the text at hand, so that a long value is parsed only a few times. False at the end."""
        rest = self._text[self._position :]
        if len(rest) > MAX_DOCUMENT:
            problem = f"this JSON value is over {MAX_DOCUMENT >> 20} MiB. Export less at a time."
            raise FileError(self._path, problem, self.line)
        block = self._stream.read(min(max(_BLOCK_CHARACTERS, 3 * len(rest)), MAX_DOCUMENT + 1 - len(rest)))
        if block:
            self._text = rest + block
            self._position = 0
        return bool(block)

    def peek(self) -> str:
        """Skips white space, and returns the next character. At the end it is empty."""
        while True:
            match = _NOT_WHITE_SPACE.search(self._text, self._position)
            self._advance_to(match.start() if match else len(self._text))
            if match:
                return match[0]
            if not self._read_more():
                return ""

    def skip(self, character: str) -> bool:
        """Passes `character` if it is next."""
        if self.peek() != character:
            return False
        self._position += 1
        return True

    def document(self) -> Document:
        self.peek()
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self._position)
            except json.JSONDecodeError as error:
                if self._read_more():
                    continue
                self._advance_to(error.pos)
                raise FileError(self._path, f"the JSON is cut short or malformed ({error.msg}).", self.line) from None
            except RecursionError:
                raise FileError(self._path, "the JSON is nested too deeply.", self.line) from None
            document = Document(self.line, value)
            self._advance_to(end)
            return document


def _array_items(path: Path, scanner: _Scanner) -> Iterator[Document]:
    if scanner.skip("]"):
        return
    yield scanner.document()
    while scanner.skip(","):
        yield scanner.document()
    if not scanner.skip("]"):
        raise FileError(path, "the JSON is cut short or malformed (an array lacks a comma or its end).", scanner.line)


def documents(path: Path, encoding: str) -> Iterator[Document]:
    """Each value that stands at the top of a file. An array there gives its items in its place."""
    with open_bytes(path) as raw:
        scanner = _Scanner(path, io.TextIOWrapper(raw, encoding))
        while scanner.peek():
            if scanner.skip("["):
                yield from _array_items(path, scanner)
            else:
                yield scanner.document()
