"""Takes readings in InfluxDB's line protocol, at the paths where InfluxDB 1 and 2 take them."""

import threading
import time

import falcon
from falcon import Request, Response

from celltide.data.readers.formats.line_protocol import PRECISIONS
from celltide.errors import CelltideError, log, quoted
from celltide.service.handlers.messages import read_body
from celltide.service.inbox import InboxFull
from celltide.service.worker import Worker

WRITE_PATHS = ("/write", "/api/v2/write")
_RETRY_SECONDS = 5


class WriteRoute:
    """A post is stored whole or not at all. The query's `db`, `org` and `bucket` mean nothing here."""

    def __init__(self, worker: Worker, accepts_writes: bool) -> None:
        self._worker = worker
        self._accepts_writes = accepts_writes
        self._checking = threading.Lock()  # a large post takes several times its size while it is parsed

    def on_post(self, request: Request, response: Response) -> None:
        self._require_flag(request)
        if request.get_header("Origin"):  # any web page may post plain text to a loopback address
            raise falcon.HTTPForbidden(description="a web page may not post readings.")
        precision = request.get_param("precision") or "ns"
        if precision not in PRECISIONS:
            raise CelltideError(f"precision must be one of {', '.join(PRECISIONS)}; not {quoted(precision)}.")
        body = read_body(request)
        received = time.time_ns()
        try:
            with self._checking:
                self._worker.intake.check_post(body, precision, received)
        except CelltideError as error:
            log.warning("refused a post: %s", error)
            raise
        self._store(body, precision, received)
        response.status = 204

    def on_get_ping(self, request: Request, response: Response) -> None:
        """InfluxDB's clients ask this to see whether a server is there."""
        self._require_flag(request)
        response.status = 204

    def _require_flag(self, request: Request) -> None:
        if not self._accepts_writes:
            raise falcon.HTTPNotFound(description=f"{request.path} is not configured: it needs --accept-writes.")

    def _store(self, body: bytes, precision: str, received: int) -> None:
        """Answers 503 where the fault is not the post's, as clients then send it again."""
        try:
            self._worker.inbox.put(body, precision, received)
        except InboxFull:
            problem = "too many posts are waiting to be read. Send this one again, and batch more points in each."
            raise falcon.HTTPServiceUnavailable(description=problem, retry_after=_RETRY_SECONDS) from None
        except (OSError, CelltideError) as error:
            log.error("a post cannot be stored: %s", error)
            problem = "the post cannot be stored. Is the state's disk full? Send it again later."
            raise falcon.HTTPServiceUnavailable(description=problem, retry_after=_RETRY_SECONDS) from None
