"""Listens, runs the worker, and ends cleanly on a signal."""

import contextlib
import logging
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

from waitress.server import create_server

from celltide.errors import CelltideError, log
from celltide.service.bodies import MAX_BODY
from celltide.service.http import application
from celltide.service.old_keywords import also_takes_hub
from celltide.service.worker import Worker

MAX_CONNECTIONS = 512
MAX_BUFFERED = 4 * MAX_BODY  # bytes, of all the requests that are still arriving
THREADS = 4  # a long answer, or a post that waits for the disk, holds one; more would only wait for the GIL
SWITCH_SECONDS = 0.001  # so that intake and a swap, which often let go of the GIL, get on under load
_SPARE_CONNECTIONS = 8  # that are kept free, so that a health check always gets in
_IDLE_SECONDS = 60  # after which a connection is closed
_STALL_SECONDS = 10  # after which a client that takes nothing of a long answer is dropped, to free its thread
_UNSENT_BYTES = 4 << 20  # of an answer, at which its thread waits for the client
_MAX_HEADER_BYTES = 64 << 10
_READ_BYTES = 1 << 18  # large, as each read has to win the GIL back from the threads that are answering
_NEVER_SPILL = 1 << 30  # buffers stay in memory, not in a temporary file, so a full disk does not stop the answers


@also_takes_hub
def serve(worker: Worker, address: tuple[str, int], token: bytes | None, accept_writes: bool = False) -> None:
    """Answers requests in other threads, and runs the worker in this one, until SIGTERM or SIGINT."""
    sys.setswitchinterval(SWITCH_SECONDS)
    stopping = _catch_stop_signals()
    host, port = address
    with contextlib.closing(_listen(host, port)) as listener:
        server = _http_server(application(worker, token, accept_writes), listener)
        threading.Thread(target=server.run, daemon=True).start()
        url_host = f"[{host}]" if ":" in host else host
        _, actual_port, *_ = listener.getsockname()
        log.info("listening on http://%s:%d, watching %s.", url_host, actual_port, worker.folder.path)
        worker.run(stopping)
        server.accepting = False
        server.task_dispatcher.shutdown(cancel_pending=False)
    log.info("stopped.")


def _catch_stop_signals() -> Callable[[], bool]:
    """Returns a function that says whether such a signal has come."""
    caught: list[int] = []  # not an Event, whose lock a second signal could find taken
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda signal_number, _: caught.append(signal_number))
    return lambda: bool(caught)


def _listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family)
    except OSError as error:
        raise CelltideError(f"cannot listen: {error.strerror}. Pick another address with --listen.") from None


def _http_server(app: Any, listener: socket.socket) -> Any:
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)  # it warns of every request that has to wait
    server: Any = create_server(
        app,
        sockets=[listener],
        threads=THREADS,
        ident="celltide",
        connection_limit=MAX_CONNECTIONS,
        channel_timeout=_IDLE_SECONDS,
        recv_bytes=_READ_BYTES,
        max_request_header_size=_MAX_HEADER_BYTES,
        max_request_body_size=MAX_BODY + 1,
        outbuf_high_watermark=_UNSENT_BYTES,
        outbuf_overflow=_NEVER_SPILL,
        inbuf_overflow=_NEVER_SPILL,
        asyncore_use_poll=True,
    )
    is_readable = server.readable

    def make_room_first() -> bool:
        _drop_stalled(list(server.active_channels.values()))
        _make_room(list(server.active_channels.values()))
        return bool(is_readable())

    server.readable = make_room_first  # waitress calls it before each turn of its loop
    return server


def _drop_stalled(connections: list[Any]) -> None:
    for connection in connections:
        holds_a_thread = connection.total_outbufs_len > _UNSENT_BYTES
        if holds_a_thread and time.time() - connection.last_activity > _STALL_SECONDS:
            connection.handle_close()  # `will_close` would wait until the client takes something


def _make_room(connections: list[Any]) -> None:
    """Closes the idlest connection if there are too many, and the largest upload if too much is buffered."""
    waiting = [connection for connection in connections if not _is_being_answered(connection)]
    if waiting and len(connections) > MAX_CONNECTIONS - _SPARE_CONNECTIONS:
        idlest = min(waiting, key=lambda connection: connection.last_activity)
        idlest.will_close = True
    if sum(map(_bytes_received, waiting)) > MAX_BUFFERED:
        largest = max(waiting, key=_bytes_received)
        largest.will_close = True


def _is_being_answered(connection: Any) -> bool:
    return bool(connection.requests or connection.total_outbufs_len)


def _bytes_received(connection: Any) -> int:
    return getattr(connection.request, "body_bytes_received", 0)
