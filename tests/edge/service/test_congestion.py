"""Congestion is worked out in turns, after the forecasts. The sleep flags are checked against the models."""

from dataclasses import replace

import falcon.testing
import numpy as np
import pytest

from celltide.data.times import HOUR, format_time
from celltide.decisions.rows import CONGESTION
from celltide.errors import CelltideError
from celltide.service import congestion_watch
from celltide.service.http import application
from celltide.service.policy import Policy
from making import rows, steady


@pytest.fixture
def panel(monkeypatch):
    """Six cells, the busiest last, of which a turn takes two."""
    monkeypatch.setattr(congestion_watch, "_STEPS_IN_A_TURN", 2 * 168)
    panel = steady(6)[0]
    panel.values[:] *= np.linspace(0.9, 1.05, 6, dtype=np.float32)[:, None, None]
    return panel


def as_printed(records):
    """The command's columns, with numbers as numbers, and None where one is empty."""

    def plain(name, value):
        if value in ("", None):
            return None
        return float(value) if name in ("threshold", "chance", "steps") else value

    return [[plain(name, record[name]) for name in CONGESTION] for record in records]


def finish(worker):
    """Returns how many turns that took."""
    return sum(1 for _ in iter(worker.advance_congestion, False))


def test_the_forecasts_come_first_and_then_the_commands_rows(box, cli, panel):
    worker = box.start(policy=Policy(above=115.0))
    box.land("t.csv", panel)
    assert None not in [row["forecast"] for row in box.served()]
    assert [row["chance"] for row in box.served("congestion")] == [None] * 6
    client = falcon.testing.TestClient(application(worker, None))
    assert 'celltide_congestion_pending{kpi="traffic",model="starter"} 6.0' in client.get("/metrics").text
    assert finish(worker) == 3
    printed = rows(cli("congestion", box.watched, "--above", 115).out)
    served = client.get("/congestion").json
    assert [row["cell"] for row in served] == [row["cell"] for row in printed] != list(panel.cells)
    assert as_printed(served) == as_printed(printed)
    assert client.get("/congestion", params={"cell": served[1]["cell"]}).json == served[1:2]
    metrics = client.get("/metrics").text.splitlines()
    chances = {line.split('"')[1]: float(line.split()[-1]) for line in metrics if "congestion_chance{" in line}
    assert chances == pytest.approx({row["cell"]: row["chance"] for row in served})


def test_every_cell_gets_its_turn_however_fast_the_files_come(box, panel):
    worker = box.start(policy=Policy(above=115.0))
    ends = [panel.end - hours * HOUR for hours in (2, 1, 0)]
    for end in ends:
        box.land("t.csv", panel.before(end))
        box.served()
        worker.advance_congestion()
    served = sorted(box.served("congestion"), key=lambda row: row["cell"])
    assert None not in [row["chance"] for row in served]
    assert [row["origin"] for row in served] == [format_time(end - HOUR) for end in ends for _ in range(2)]


def test_only_new_and_corrected_cells_are_worked_out_again(box, cli, panel):
    worker = box.start(policy=Policy(above=115.0))
    box.land("t.csv", panel)
    box.served()
    finish(worker)
    box.land("u.csv", replace(panel, cells=("a new one", "c002"), values=2 * panel.values[:2]))
    served = box.served("congestion")
    assert finish(worker) == 0
    printed = rows(cli("congestion", box.watched, "--above", 115, "--on-conflict", "newest").out)
    assert as_printed(served) == as_printed(printed)


def test_a_stale_cell_has_no_chance_and_no_window(box):
    panel = steady(2)[0]
    panel.values[0, -5:] = np.nan
    box.start(policy=Policy(idle_below=35.0, risk=0.05, horizon="1d"))
    box.land("t.csv", panel)
    assert [(row["cell"], row["stale"], row["chance"] is None) for row in box.served("congestion")] == [
        ("c001", False, False),
        ("c000", True, True),
    ]
    plan = box.served("idle")[0]
    assert [plan[name] for name in ("idle", "start", "risk", "reason")] == [0, None, None, "silent"]
    assert list(plan)[-3:] == ["expired", "risk", "reason"]


def test_a_threshold_in_the_wrong_unit_is_named_once_a_day(box, caplog):
    panel = steady(2)[0]
    box.start(policy=Policy(idle_below=5000.0))
    for end, warnings in ((panel.first + 4 * HOUR, 0), (panel.end - 2 * HOUR, 1), (panel.end - HOUR, 1)):
        box.land("t.csv", panel.before(end))
        box.served()
        assert caplog.text.count("warning: --idle-below") == warnings


@pytest.mark.parametrize(
    ("model", "flags", "message"),
    [
        ("mlp", {"congestion_horizon": "7d"}, "--congestion-horizon: a horizon of"),
        ("mlp", {"at_least": 9}, "--at-least 9"),
        ("mlp", {"idle_below": 5.0, "min_duration": 9 * HOUR}, "--min-duration"),
        ("tgcn", {"risk": 0.05}, "no quantiles"),
    ],
)
def test_a_bundle_that_cannot_follow_the_flags_is_refused(box, model, flags, message):
    with pytest.raises(CelltideError, match=message):
        box.start(model, policy=Policy(**flags))
