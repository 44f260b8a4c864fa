"""Inflates and parses the bodies of requests, within limits."""

import json
import zlib
from typing import Any

from celltide.errors import CelltideError

MAX_BODY = 32 << 20
MAX_CONTAINERS = 500_000  # lists and objects in one body: each takes far more memory than its text
_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS  # zlib then tells the two apart by their headers
_JSON_TYPE_NAMES = {list: "a list", dict: "an object", str: "text", int: "a whole number"}


class TooLarge(CelltideError):
    """A request that is past a limit. It is answered with 413."""


def inflated(body: bytes) -> bytes:
    """Returns the content of a body that was compressed with gzip or deflate."""
    unpacker = zlib.decompressobj(_GZIP_OR_ZLIB)
    try:
        data = unpacker.decompress(body, MAX_BODY + 1)
    except zlib.error as error:
        raise CelltideError(f"the body is not compressed as it says: {error}.") from None
    if len(data) > MAX_BODY:
        raise TooLarge(f"a body may be at most {MAX_BODY >> 20} MiB once it is inflated.")
    if not unpacker.eof or unpacker.unused_data:
        raise CelltideError("the compressed body is cut short, or has bytes past its end.")
    return data


def json_object(body: bytes) -> dict[str, Any]:
    if body.count(b"[") + body.count(b"{") > MAX_CONTAINERS:
        raise TooLarge(f"a body may hold {MAX_CONTAINERS:,} lists and objects.")
    try:
        request = json.loads(body)
    except (ValueError, RecursionError) as error:
        raise CelltideError(f"the body is not JSON: {error}.") from None
    if not isinstance(request, dict):
        raise CelltideError("the body must be a JSON object.")
    return request


def member(fields: dict[str, Any], name: str, expected_type: type, default: Any = None) -> Any:
    """Returns a member of a JSON object, or `default` if it is missing or null. With no default, it is required."""
    value = fields.get(name)
    if value is None:
        value = default
    if isinstance(value, expected_type):
        return value
    type_name = _JSON_TYPE_NAMES[expected_type]
    if name in fields:
        raise CelltideError(f"'{name}' must be {type_name}.")
    raise CelltideError(f"'{name}' is missing: it is {type_name}.")
