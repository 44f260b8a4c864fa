"""The little of ONNX's wire format that a box needs, as the base install has no library for protocol buffers.

A message is a row of fields. Each begins with a tag: its number times eight, plus its wire type. The numbers below
are those of onnx.proto. Messages that follow one another merge, so bytes that are appended to a model extend it.
"""

import io
from collections.abc import Iterator, Mapping
from typing import IO

import numpy as np

from celltide.arrays import Array

_INTEGER = 0  # wire types
_BYTES = 2
_FIXED_SIZES = {1: 8, 5: 4}  # the bytes of each remaining wire type
_MAX_INTEGER_BYTES = 10

_MODEL_GRAPH = 7
_MODEL_METADATA = 14
_ENTRY_KEY = 1
_ENTRY_VALUE = 2
_GRAPH_INITIALIZER = 5
_TENSOR_DIMS = 1
_TENSOR_DATA_TYPE = 2
_TENSOR_NAME = 8
_TENSOR_RAW_DATA = 9
_DATA_TYPES = {"float32": 1, "int32": 6}

_MAX_FIELDS = 10_000  # in a model, apart from its graph. Ours have fewer than ten.


def _read_integer(stream: IO[bytes]) -> int:
    """An integer has seven bits in each byte, the lowest first. The top bit says that more follow."""
    value = 0
    for place in range(_MAX_INTEGER_BYTES):
        byte = stream.read(1)
        if not byte:
            raise ValueError("it is cut short")
        value |= (byte[0] & 0x7F) << (7 * place)
        if byte[0] < 0x80:
            return value
    raise ValueError("a number has no end")


def _read_fields(stream: IO[bytes], number: int) -> Iterator[bytes]:
    """The content of each field of this number in a message. The others are passed over unread."""
    end = stream.seek(0, io.SEEK_END)
    stream.seek(0)
    for _ in range(_MAX_FIELDS):
        if stream.tell() == end:
            return
        field_number, wire_type = divmod(_read_integer(stream), 8)
        if wire_type == _INTEGER:
            _read_integer(stream)
            continue
        if wire_type != _BYTES and wire_type not in _FIXED_SIZES:
            raise ValueError("a field is of no known type")
        size = _read_integer(stream) if wire_type == _BYTES else _FIXED_SIZES[wire_type]
        if size > end - stream.tell():
            raise ValueError("it is cut short")
        if field_number == number:
            yield stream.read(size)
        else:
            stream.seek(size, io.SEEK_CUR)
    raise ValueError("it has too many fields")


def metadata_value(model: IO[bytes], key: str) -> bytes | None:
    """What an ONNX file's metadata holds under a key. A file that is no protocol buffer raises ValueError."""
    for entry in list(_read_fields(model, _MODEL_METADATA)):
        if key.encode() in _read_fields(io.BytesIO(entry), _ENTRY_KEY):
            return b"".join(_read_fields(io.BytesIO(entry), _ENTRY_VALUE))
    return None


def _integer(value: int) -> bytes:
    encoded = bytearray()
    while value >= 0x80:
        encoded.append(value & 0x7F | 0x80)
        value >>= 7
    encoded.append(value)
    return bytes(encoded)


def _field(number: int, content: int | bytes) -> bytes:
    if isinstance(content, int):
        return _integer(8 * number + _INTEGER) + _integer(content)
    return _integer(8 * number + _BYTES) + _integer(len(content)) + content


def _tensor(name: str, array: Array) -> bytes:
    fields = [_field(_TENSOR_DIMS, size) for size in array.shape]
    fields.append(_field(_TENSOR_DATA_TYPE, _DATA_TYPES[array.dtype.name]))
    fields.append(_field(_TENSOR_NAME, name.encode()))
    fields.append(_field(_TENSOR_RAW_DATA, np.asarray(array, array.dtype.newbyteorder("<")).tobytes()))
    return b"".join(fields)


def with_constants(model: bytes, values: Mapping[str, Array]) -> bytes:
    """An ONNX model in which the inputs of these names have fixed values, and so need no feeding."""
    initializers = b"".join(_field(_GRAPH_INITIALIZER, _tensor(name, array)) for name, array in values.items())
    return model + _field(_MODEL_GRAPH, initializers)
