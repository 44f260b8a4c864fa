"""A real `celltide serve` process on loopback, for benchmarks and tests."""

import http.client
import json
import re
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from celltide.errors import CelltideError

T = TypeVar("T")


def until(condition: Callable[[], T], seconds: float = 30, pause: float = 0.02) -> T:
    """Asks again and again until the condition gives something true, and returns that."""
    end = time.monotonic() + seconds
    while True:
        result = condition()
        if result:
            return result
        if time.monotonic() > end:
            raise TimeoutError(f"the service did not get there in {seconds:g} s")
        time.sleep(pause)


class Service:
    """It watches `folder/in`, keeps its state in `folder/state`, and logs to `folder/log`."""

    def __init__(self, folder: Path, *flags: object, **process: Any) -> None:
        self.watched = folder / "in"
        self.log = folder / "log"
        self.port = 0  # known once it listens
        self.watched.mkdir(parents=True, exist_ok=True)
        words = ["serve", "--watch", self.watched, "--state", folder / "state", "--listen", "127.0.0.1:0", *flags]
        with self.log.open("wb") as log:
            self.process = subprocess.Popen([sys.executable, "-m", "celltide", *map(str, words)], stderr=log, **process)

    def __enter__(self) -> "Service":
        try:
            self.port = until(self._listening)
            until(lambda: self.request("GET", "/v2/health/ready")[0] == 200, 600)
        except BaseException:
            self.process.kill()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.process.terminate()
        self.process.wait(60)

    def _listening(self) -> int:
        """The port that the log names; 0 until it does."""
        if self.process.poll() is not None:
            raise CelltideError(f"the service ended: {self.log.read_text()}")
        announcement = re.search(r"listening on http://127\.0\.0\.1:(\d+),", self.log.read_text())
        return int(announcement[1]) if announcement else 0

    def connection(self) -> http.client.HTTPConnection:
        return http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)

    def request(self, method: str, path: str, body: bytes | None = None, **headers: str) -> tuple[int, bytes]:
        """The status and the body. An underscore in a header's name stands for a hyphen."""
        connection = self.connection()
        try:
            connection.request(method, path, body, {name.replace("_", "-"): value for name, value in headers.items()})
            response = connection.getresponse()
            return response.status, response.read()
        finally:
            connection.close()

    def get(self, path: str) -> Any:
        return json.loads(self.request("GET", path)[1])

    def land(self, name: str, text: str) -> None:
        """Puts a file in the watched folder as a collector should: under another name until it is whole."""
        draft = self.watched / f"{name}.part"
        draft.write_text(text, "utf-8")
        draft.replace(self.watched / name)
