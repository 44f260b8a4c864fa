"""Reads the body of a request, and sends a body that is made piece by piece."""

import itertools
from collections.abc import Iterator

import falcon
from falcon import Request, Response

from celltide.service.bodies import MAX_BODY, TooLarge, inflated

_WHOLE_BODY_BYTES = 1 << 20  # up to this size, an answer states its length and keeps its connection open


def read_body(request: Request) -> bytes:
    if (request.content_length or 0) > MAX_BODY:
        raise TooLarge(f"a body may be at most {MAX_BODY >> 20} MiB.")
    encoding = (request.get_header("Content-Encoding") or "identity").lower()
    if encoding not in ("identity", "gzip", "deflate"):
        raise falcon.HTTPUnsupportedMediaType(description="send the body as it is, or with gzip or deflate.")
    body: bytes = request.bounded_stream.read()
    return body if encoding == "identity" else inflated(body)


def send(response: Response, pieces: Iterator[bytes], content_type: str) -> None:
    """Sends a short body whole. A long one is made as the client takes it, so it is never all in memory."""
    first_pieces = []
    size = 0
    for piece in pieces:
        first_pieces.append(piece)
        size += len(piece)
        if size > _WHOLE_BODY_BYTES:
            response.stream = itertools.chain(first_pieces, pieces)
            break
    else:
        response.data = b"".join(first_pieces)
    response.content_type = content_type
