"""Kills the service again and again during intake, and compares its end with the batch command's (`make kills`).

Each life of the service is given new readings, half by file and half by post, and ends with SIGKILL. As a real sender
does, this one repeats a post until it is acknowledged, and never after that. The lives are forked from this process,
which spares each the imports.
"""

import argparse
import contextlib
import csv
import http.client
import importlib
import json
import math
import os
import random
import re
import signal
import sys
import tempfile
import time
from collections import deque
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from celltide import cli
from celltide.data.panel import Panel
from celltide.data.readers.options import ReadOptions
from celltide.data.times import HOUR
from celltide.service.history import History
from celltide.service.intake import SETTLE_SECONDS
from celltide.service.state import State
from celltide_bench.running import Service, until
from celltide_training.simulation.files import counter_file

KPI = "traffic"
FIRST_TIME = 1_767_571_200  # 2026-01-05
MOST_STEPS = 240  # all within the history that is kept, so that the loss of any reading shows
CELLS_PER_SITE = 2
PIECES_PER_LIFE = 4
MEAN_DELAY = 20  # pieces by which one comes late
FLAGS = ("--kpi", KPI, "--step", "1h", "--accept-writes")
# The moments of a kill, each with the longest that it waits after that event, in seconds.
MOMENTS = {"start": 0.02, "listening": 0.05, "post": 0.01, "commit": 0.002, "posts read": 0.02}
_POLL_SECONDS = 0.0005
_LONGEST_WAIT_FOR_A_COMMIT = 2.0


@dataclass
class Outcome:
    kills: int = 0
    files: int = 0
    acknowledged_posts: int = 0
    unanswered_posts: int = 0  # the kill cut them off, so they were sent again
    kills_with_posts_unread: int = 0  # acknowledged posts were still in the inbox
    readings: int = 0
    readings_lost_or_wrong: int = 0
    damaged_states: int = 0
    forecasts: int = 0
    forecasts_equal_batch: bool = False
    seconds_per_kill: float = 0.0
    cpu_seconds_per_kill: float = 0.0

    @property
    def is_sound(self) -> bool:
        return self.forecasts_equal_batch and not self.readings_lost_or_wrong and not self.damaged_states


def _traffic(piece_count: int, seed: int) -> Panel:
    """Returns hourly whole numbers, for enough sites to make so many pieces. A piece is one site's one step."""
    sites = math.ceil(piece_count / MOST_STEPS)
    steps = math.ceil(piece_count / sites)
    cells = tuple(f"cell{index:04}" for index in range(sites * CELLS_PER_SITE))
    daily = 600 + 400 * np.sin(2 * np.pi * np.arange(steps) / 24)
    values = np.rint(daily * np.random.default_rng(seed).lognormal(0, 0.1, (len(cells), steps)))
    return Panel(cells, (KPI,), values[:, :, None].astype(np.float32), FIRST_TIME, HOUR)


def _pieces(panel: Panel, rng: random.Random) -> deque[Panel]:
    """Returns the pieces in the order in which they come, which is roughly that of their times."""
    pieces = []
    for step in range(panel.steps):
        one_step = replace(panel, values=panel.values[:, step : step + 1], first=panel.first + step * panel.period)
        pieces += [
            one_step.rows(slice(row, row + CELLS_PER_SITE)) for row in range(0, len(panel.cells), CELLS_PER_SITE)
        ]
    order = sorted(range(len(pieces)), key=lambda index: index + rng.expovariate(1 / MEAN_DELAY))
    return deque(pieces[index] for index in order)


class _Sender:
    """Delivers pieces to the service in `folder`. It keeps each post as a file too, for the batch command."""

    def __init__(self, folder: Path, outcome: Outcome) -> None:
        self.watched = folder / "in"
        self.copies = folder / "copies"
        self.unacknowledged: deque[bytes] = deque()
        self._outcome = outcome
        self._count = 0
        self.watched.mkdir()
        self.copies.mkdir()

    def add(self, piece: Panel) -> None:
        """Every other piece lands as a file at once. The others wait to be posted."""
        self._count += 1
        if self._count % 2:
            _, text = counter_file(piece, 0)
            (self.watched / f"{self._count}.xml").write_text(text)
            self._outcome.files += 1
            return
        readings = zip(piece.cells, piece.values.ravel().tolist(), strict=True)
        body = "".join(f"ran,cell={cell} {KPI}={value} {piece.first}\n" for cell, value in readings).encode()
        (self.copies / f"{self._count}.lp").write_bytes(body)
        self.unacknowledged.append(body)

    def post_all(self, port: int, after_sending_the_last: Callable[[], None] = lambda: None) -> None:
        while self.unacknowledged:
            with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
                connection.request("POST", "/api/v2/write?precision=s", self.unacknowledged[0])
                if len(self.unacknowledged) == 1:
                    after_sending_the_last()
                try:
                    answer = connection.getresponse()
                except ConnectionError:
                    self._outcome.unanswered_posts += 1
                    return
                if answer.status != 204:
                    raise RuntimeError(f"a post got the status {answer.status}: {answer.read()!r}")
            self.unacknowledged.popleft()
            self._outcome.acknowledged_posts += 1


class _Life:
    """One forked process of the service."""

    def __init__(self, folder: Path) -> None:
        self._log = folder / "log"
        self._write_ahead_log = folder / "state/state.sqlite-wal"
        self._is_alive = True
        words = ["serve", "--watch", folder / "in", "--state", folder / "state", "--listen", "127.0.0.1:0", *FLAGS]
        with self._log.open("w") as log:
            self._pid = os.fork()
            if self._pid == 0:
                try:
                    sys.stderr = log
                    cli.main([str(word) for word in words])
                finally:
                    os._exit(1)

    def wait_for_port(self) -> int:
        pattern = re.compile(r"listening on http://127\.0\.0\.1:(\d+),")
        match = until(lambda: pattern.search(self._log.read_text()), pause=4 * _POLL_SECONDS)
        assert match
        return int(match[1])

    def wait_for_commit(self) -> None:
        """Returns once SQLite has begun to write, or after a while if there is nothing left to write."""
        before = self._write_ahead_log.stat().st_mtime_ns
        with contextlib.suppress(TimeoutError):
            until(lambda: self._write_ahead_log.stat().st_mtime_ns != before, _LONGEST_WAIT_FOR_A_COMMIT, _POLL_SECONDS)

    def kill(self, delay: float = 0) -> None:
        if not self._is_alive:
            return
        time.sleep(delay)
        os.kill(self._pid, signal.SIGKILL)
        _, status = os.waitpid(self._pid, 0)
        self._is_alive = False
        if os.waitstatus_to_exitcode(status) != -signal.SIGKILL:
            raise RuntimeError(f"the service ended by itself: {self._log.read_text()}")


def _has_unread_posts(folder: Path) -> bool:
    return any((folder / "state/posted").glob("*.lp"))


def _live_and_die(folder: Path, sender: _Sender, rng: random.Random) -> None:
    moment = rng.choice(list(MOMENTS))
    delay = rng.uniform(0, MOMENTS[moment])
    if moment in ("listening", "commit"):  # the new files are then old enough to be read at once
        time.sleep(SETTLE_SECONDS)
    life = _Life(folder)
    try:
        if moment == "listening":
            life.wait_for_port()
        elif moment == "post":
            sender.post_all(life.wait_for_port(), after_sending_the_last=lambda: life.kill(delay))
        elif moment == "commit":
            sender.post_all(life.wait_for_port())
            life.wait_for_commit()
        elif moment == "posts read":
            sender.post_all(life.wait_for_port())
            until(lambda: not _has_unread_posts(folder), pause=4 * _POLL_SECONDS)
    finally:
        life.kill(delay)


def _final_forecasts(folder: Path, sender: _Sender) -> str:
    """Lets the service take what is left, and returns the forecasts that it gives after one more start, as CSV."""
    time.sleep(SETTLE_SECONDS)
    with Service(folder, *FLAGS) as service:
        sender.post_all(service.port)
        until(lambda: not _has_unread_posts(folder))
    with Service(folder, *FLAGS) as service:
        _, body = service.request("GET", "/forecasts?format=csv")
    return body.decode()


def _compare_forecasts(folder: Path, sender: _Sender, outcome: Outcome) -> None:
    served = list(csv.reader(_final_forecasts(folder, sender).splitlines()))
    batch_path = folder / "batch.csv"
    cli.main(["forecast", str(sender.watched), str(sender.copies), "--kpi", KPI, "--out", str(batch_path)])
    batch = list(csv.reader(batch_path.read_text().splitlines()))
    outcome.forecasts = len(batch) - 1
    outcome.forecasts_equal_batch = [row[: len(batch[0])] for row in served] == batch


def _compare_history(folder: Path, panel: Panel, outcome: Outcome) -> None:
    with contextlib.closing(State(folder / "state")) as state:
        history = History(state, ReadOptions(kpi=(KPI,)), HOUR, None)
        history.update(panel.seconds)
        outcome.damaged_states = state.database.count_set_aside()
    assert history.panel
    stored = history.panel.with_cells(panel.cells).values[:, -panel.steps :]
    outcome.readings = panel.values.size
    outcome.readings_lost_or_wrong = int((stored != panel.values).sum())


def _cpu_seconds() -> float:
    times = os.times()
    return times.user + times.system + times.children_user + times.children_system


def run(folder: Path, kills: int, seed: int = 0) -> Outcome:
    """Runs the trial in an empty folder."""
    importlib.import_module("celltide.service.server")  # once, for all the lives
    rng = random.Random(seed)
    outcome = Outcome()
    panel = _traffic(kills * PIECES_PER_LIFE, seed)
    pieces = _pieces(panel, rng)
    sender = _Sender(folder, outcome)
    began = time.monotonic()
    cpu_before = _cpu_seconds()
    for _ in range(kills):
        for _ in range(PIECES_PER_LIFE):
            sender.add(pieces.popleft())
        _live_and_die(folder, sender, rng)
        outcome.kills += 1
        if _has_unread_posts(folder):
            outcome.kills_with_posts_unread += 1
    outcome.seconds_per_kill = round((time.monotonic() - began) / kills, 3)
    outcome.cpu_seconds_per_kill = round((_cpu_seconds() - cpu_before) / kills, 3)
    for piece in pieces:
        sender.add(piece)
    _compare_forecasts(folder, sender, outcome)
    _compare_history(folder, panel, outcome)
    return outcome


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=1000, help="default: %(default)s")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="a file for the result, which is printed too")
    arguments = parser.parse_args()
    if arguments.kills < 1:
        parser.error("--kills must be at least 1")
    with tempfile.TemporaryDirectory() as folder:
        outcome = run(Path(folder), arguments.kills, arguments.seed)
    text = json.dumps(asdict(outcome), indent=2)
    print(text)
    if arguments.out:
        arguments.out.parent.mkdir(parents=True, exist_ok=True)
        arguments.out.write_text(text + "\n")
    return 0 if outcome.is_sound else 1


if __name__ == "__main__":
    sys.exit(main())
