"""Listens, runs the worker, and ends cleanly on a signal."""

import contextlib
import ipaddress
import logging
import signal
import socket
import sys
import threading
from pathlib import Path
from typing import Any

from waitress.server import create_server

from celltide.errors import CelltideError, FileError, log, quoted
from celltide.service.http import application
from celltide.service.old_keywords import also_takes_hub
from celltide.service.protocols import MAX_BODY
from celltide.service.worker import Worker

MIN_TOKEN, MAX_TOKEN = 16, 1024
MAX_CONNECTIONS = 512
MAX_BUFFERED = 4 * MAX_BODY  # of all the requests that are still arriving
THREADS = 2  # more would only wait for the GIL
SWITCH_SECONDS = 0.001  # so that intake and a swap, which often let go of the GIL, get on under load


def read_token(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            token = file.read(MAX_TOKEN + 8).removeprefix(b"\xef\xbb\xbf").strip()
    except OSError as error:
        raise FileError(path, f"cannot be read: {error.strerror}.") from None
    if not MIN_TOKEN <= len(token) <= MAX_TOKEN or not all(32 < byte < 127 for byte in token):
        raise FileError(path, f"a token is one line of {MIN_TOKEN} to {MAX_TOKEN} ASCII characters with no space.")
    return token


def address_of(listen: str, has_token: bool) -> tuple[str, int]:
    host, _, port = listen.rpartition(":")
    try:
        address = ipaddress.ip_address("127.0.0.1" if host == "localhost" else host.strip("[]"))
        if not 0 <= int(port) < 1 << 16:
            raise ValueError
    except ValueError:
        raise CelltideError(
            f"--listen takes an IP address and a port, as in 127.0.0.1:8080; not {quoted(listen)}."
        ) from None
    if not address.is_loopback and not has_token:
        raise CelltideError(
            f"{address} is not a loopback address, so other machines could reach it. Pass --token-file."
        )
    return str(address), int(port)


def _make_room(server: Any) -> None:
    """Before each turn of its loop, the server drops the idlest connection or the largest upload if it is full."""
    readable = server.readable

    def received(channel: Any) -> int:
        return getattr(channel.request, "body_bytes_received", 0)

    def after_making_room() -> bool:
        waiting = [own for own in server.active_channels.values() if not own.requests and not own.total_outbufs_len]
        if waiting and len(server.active_channels) > MAX_CONNECTIONS - 8:
            min(waiting, key=lambda channel: channel.last_activity).will_close = True
        if sum(map(received, waiting)) > MAX_BUFFERED:
            max(waiting, key=received).will_close = True
        return bool(readable())

    server.readable = after_making_room


@also_takes_hub
def serve(worker: Worker, address: tuple[str, int], token: bytes | None) -> None:
    sys.setswitchinterval(SWITCH_SECONDS)
    stopping: list[int] = []
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda caught, _: stopping.append(caught))
    try:
        listener = socket.create_server(address, family=socket.AF_INET6 if ":" in address[0] else socket.AF_INET)
    except OSError as error:
        raise CelltideError(f"cannot listen: {error.strerror}. Pick another address with --listen.") from None
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)  # it warns of every request that has to wait
    with contextlib.closing(listener):
        server: Any = create_server(
            application(worker, token),
            sockets=[listener],
            threads=THREADS,
            ident="celltide",
            connection_limit=MAX_CONNECTIONS,
            channel_timeout=60,
            recv_bytes=1 << 18,  # each read has to win the GIL back from the threads that are answering
            max_request_header_size=64 << 10,
            max_request_body_size=MAX_BODY + 1,
            # Held in memory, not in a temporary file, so that a full disk does not stop the answers.
            outbuf_overflow=1 << 30,
            inbuf_overflow=1 << 30,
            asyncore_use_poll=True,
        )
        _make_room(server)
        threading.Thread(target=server.run, daemon=True).start()
        host = f"[{address[0]}]" if ":" in address[0] else address[0]
        log.info("listening on http://%s:%d, watching %s.", host, listener.getsockname()[1], worker.folder.path)
        worker.run(lambda: bool(stopping))
        server.accepting = False
        server.task_dispatcher.shutdown(cancel_pending=False)
    log.info("stopped.")
