"""Whatever way files land, the service ends with the batch command's forecasts."""

import random
import shutil
import sqlite3
import time
from dataclasses import replace

import numpy as np
import pytest

import celltide
from celltide.data.graph import read_graph
from celltide.data.times import DAY
from celltide.decisions.imbalance import COLUMNS, Rule
from celltide.decisions.rows import IDLE, TDC
from celltide.runtime.starter import starter_bundle
from celltide.service import intake
from celltide.service.policy import Policy
from celltide.service.state import State
from celltide_training.simulation.files import counter_file
from counter_files import counter_xml
from making import START, as_numbers, panel_of, resealed, rows, saved, served_rows, steady, waves


@pytest.fixture
def batch(cli, box, bundle):
    def run(*flags, model="fmlp"):
        chosen = ["--bundle", bundle(model)] if model else []
        return as_numbers(rows(cli("forecast", box.watched, *chosen, "--on-conflict", "newest", *flags).out))

    return run


def land_steps(box, panel, steps=None):
    for step in range(panel.steps) if steps is None else steps:
        box.land(*counter_file(panel, step))


@pytest.mark.parametrize("seed", range(4))
def test_late_repeated_and_corrected_files_with_restarts(box, batch, seed):
    rng, panel = random.Random(seed), panel_of(waves(4, 430, seed))
    box.start("fmlp")
    for count, step in enumerate(sorted(range(panel.steps), key=lambda step: step + rng.expovariate(1 / 25))):
        cells = panel.cells if step % 7 or step > 400 else panel.cells[:2]
        name, text = counter_file(panel.with_cells(cells), step)
        box.land(name, text)
        if rng.random() < 0.2:
            other = replace(panel, values=panel.values * rng.choice([1, 2])).with_cells(rng.sample(panel.cells, 2))
            box.land(
                rng.choice([name, f"again-{count}.xml"]) if step < 420 else f"{step}.xml", counter_file(other, step)[1]
            )
        if rng.random() < 0.1:
            box.served()
        if rng.random() < 0.01:
            box.start("fmlp")
    assert as_numbers(box.served()) == batch()
    assert len(batch()) == 8


def test_tables_and_counter_files_mix_and_are_resampled(box, batch):
    panel = panel_of(waves(3, 1403), period=900)
    box.start("fmlp", step=3600)
    box.land("history.csv", panel.before(START + 1390 * 900))
    for step in range(1385, 1403):
        land_steps(box, panel, [step])
        assert as_numbers(box.served()) == batch("--step", "1h")


def test_down_time_from_another_file_makes_a_gap(box, batch):
    box.start("fmlp")
    land_steps(box, panel_of(waves(2, 60)))
    before = box.served()
    box.land("down.xml", counter_xml("32435-p", START + 59 * 3600 + 900, ["pmCellDowntimeAuto"], {"c000": ["900"]}))
    assert box.served() != before
    assert as_numbers(box.served()) == batch()


def test_a_file_that_is_overwritten_each_step_loses_no_history(box, cli, bundle, tmp_path):
    box.start("fmlp")
    panel = panel_of(waves(2, 30))
    for step in range(30):
        box.land("latest.csv", replace(panel, values=panel.values[:, step : step + 1], first=START + 3600 * step))
        found = box.served()
    expected = cli("forecast", saved(tmp_path / "all.csv", panel), "--bundle", bundle("fmlp")).out
    assert as_numbers(found) == as_numbers(rows(expected))


def test_bad_files_are_counted_once_and_push_nothing_out(box, caplog):
    worker, panel = box.start("fmlp"), panel_of(waves(2, 400))
    land_steps(box, panel)
    before = box.served()
    bad = {
        "cut.xml": counter_file(panel, 5)[1][:200],
        "future.xml": counter_file(replace(panel, first=4_000_000_000 // 3600 * 3600), 0)[1],
        "step.xml": counter_file(replace(panel, period=900), 0)[1],
        "phase.xml": counter_file(replace(panel, first=START + 1800), 399)[1],
        "twice.csv": "time,cell,traffic\n2026-01-21T00:00Z,c000,1\n2026-01-21T00:00Z,c000,2\n",
    }
    for name, text in bad.items():
        box.land(name, text)
    box.land("other.xml", counter_file(replace(panel, kpis=("trafic",)), 0)[1])
    box.land("stray.xml", counter_file(replace(panel, first=START + 100 * DAY), 0)[1])
    assert box.served() == box.served() == before
    assert worker.intake.counts == {"read": 401, "refused": 5, "ignored": 1}
    assert all(name in caplog.text for name in [*bad, "other.xml"])
    assert len(list(box.watched.iterdir())) == 407


def test_data_resumes_after_a_long_outage(box):
    box.start("fmlp")
    land_steps(box, panel_of(waves(2, 50)))
    box.served()
    land_steps(box, panel_of(waves(2, 3), first=START + 40 * DAY))
    assert box.served()[0]["origin"] == "2026-02-14T02:00:00Z"


def test_a_file_that_is_being_written_waits(box, monkeypatch):
    worker = box.start("fmlp")
    monkeypatch.setattr(intake, "DOUBT_SECONDS", 600)
    name, text = counter_file(panel_of([[1234]]), 0)
    box.land(name, text[:300])
    box.land("t.csv", "time,cell,traffic\n2026-01-05T00:00Z,A,12")
    assert (box.served(), worker.intake.waiting, worker.intake.counts["refused"]) == ([], True, 0)
    box.land(name, text)
    box.land("t.csv", "time,cell,traffic\n2026-01-05T00:00Z,A,1234\n")
    assert [row["forecast"] for row in box.served()] == [1234] * 4


def test_cells_come_go_stale_and_are_forgotten(box):
    box.start("fmlp")
    values = waves(3, 420)
    values[0, 30:], values[2, :33] = np.nan, np.nan
    land_steps(box, panel_of(values), range(35))
    found = [(row["cell"], row["stale"], row["forecast"] is None) for row in box.served()[::2]]
    assert found == [("c000", True, True), ("c001", False, False), ("c002", False, False)]
    land_steps(box, panel_of(values), range(35, 420))
    assert {row["cell"] for row in box.served()} == {"c001", "c002"}


def test_the_state_stays_flat_over_a_year(box):
    box.start("fmlp")
    sizes = []
    for day in range(365):
        for old in box.watched.iterdir():
            old.unlink()
        box.land(f"{day}.csv", panel_of(waves(3, 24, day), ["a", "b", f"guest{day}"], first=START - (400 - day) * DAY))
        box.served()
        sizes.append((box.state.size(), len(box.worker.answers[0].cells), len(box.state.seen())))
    assert (np.max(sizes[200:], axis=0) <= np.max(sizes[:200], axis=0) * [1.1, 1, 1]).all()


def test_a_full_disk_loses_nothing(box, batch):
    worker, panel = box.start("fmlp"), panel_of(waves(40, 100))
    land_steps(box, panel, range(20))
    box.served()
    before, database = worker.answers[0].newest, box.state.database.connection
    database.execute("PRAGMA max_page_count = 1")
    land_steps(box, panel, range(20, 100))
    worker.tick()
    assert (worker.failing, worker.answers[0].newest, worker.intake.counts["read"]) == (True, before, 20)
    database.execute("PRAGMA max_page_count = 1000000")
    assert as_numbers(box.served()) == batch()


def test_a_second_service_and_a_newer_state_are_refused(box, tmp_path):
    box.start("fmlp")
    with pytest.raises(celltide.CelltideError, match="another celltide service"):
        State(tmp_path / "state")
    box.stop()
    (database := sqlite3.connect(tmp_path / "state/state.sqlite")).execute("PRAGMA user_version = 2")
    database.close()
    with pytest.raises(celltide.CelltideError, match="format version 2"):
        State(tmp_path / "state")


def test_the_starter_takes_the_step_of_the_files(box, batch):
    box.start()
    assert box.served() == []
    land_steps(box, panel_of(waves(2, 200), period=600))
    assert as_numbers(box.served()) == batch(model=None)


def test_every_route_equals_its_command(box, cli, bundle, data, graph, tmp_path):
    box.start("slotmix", "tgcn", policy=Policy(imbalance=Rule(read_graph(graph), 40, 1)))
    box.land("t.csv", data.read_text())
    window = celltide.read(data)
    window = saved(tmp_path / "t.csv", replace(window, values=window.values[:, -336:]))
    for route, columns, words in (
        ("idle", IDLE, ["idle", data, "--bundle", bundle("tgcn")]),
        (
            "imbalance",
            COLUMNS,
            ["imbalance", data, "--bundle", bundle("slotmix"), "--graph", graph, "--load", 40, "--ratio", 1],
        ),
        ("features", TDC, ["tdc", window]),
    ):
        expected = as_numbers(rows(cli(*words).out), columns)
        assert expected
        assert as_numbers(box.served(route), columns)[: len(expected)] == expected
    errors = box.worker.answers[0].errors
    assert 0 < errors["model"] < errors["last_value"]


def test_a_second_kpi_is_read_from_the_files_that_are_still_there(box, bundle, tmp_path):
    box.start("fmlp")
    land_steps(box, panel_of(np.stack([np.full((1, 9), 5), np.full((1, 9), 70)], axis=2), kpis=("traffic", "users")))
    box.served()
    box.start("fmlp", saved(tmp_path / "users.ctide", resealed(bundle("fmlp"), task={"kpis": ("users",)})))
    assert [(row["kpi"], row["forecast"]) for row in box.served()[::2]] == [("traffic", 5), ("users", 70)]


def test_a_correction_takes_back_rows_and_a_mistyped_date(box, batch):
    box.start("fmlp")
    text = saved(box.watched / "t.csv", panel_of(waves(1, 60))).read_text().splitlines(keepends=True)
    box.land("t.csv", "".join(text) + "2026-01-09T00:00:00Z,c000,5\n")
    box.served()
    box.land("t.csv", "".join(text[:-5] + text[-1:]))
    assert as_numbers(box.served()) == batch()


def test_a_restart_with_the_right_time_zone_reads_the_files_anew(box):
    box.start("fmlp")
    box.land("t.csv", "time,cell,traffic\n" + "".join(f"2026-01-05 {hour}:00,A,1\n" for hour in range(10, 20)))
    box.served()
    box.start("fmlp", timezone="Asia/Shanghai")
    assert box.served()[0]["origin"] == "2026-01-05T11:00:00Z"


def test_stray_steps_give_way_when_the_old_data_goes_on(box):
    box.start("fmlp")
    land_steps(box, panel := panel_of(waves(1, 51)), range(50))
    box.land("stray.csv", panel_of(waves(1, 5), ["Z"], first=START + 100 * DAY))
    box.served()
    land_steps(box, panel, [50])
    assert [(row["cell"], row["origin"]) for row in box.served()] == [("c000", "2026-01-07T02:00:00Z")] * 2


def test_single_stamps_of_a_finer_step_are_not_thinned_out(box, caplog):
    worker = box.start("fmlp")
    for step in range(20):
        box.land(f"{step}.csv", panel_of([[1]], first=START + 900 * step))
    worker.tick()
    assert (worker.failing, worker.answers) == (True, [])
    assert "--step 1h" in caplog.text


def test_other_files_settle_the_order_of_day_and_month(box, batch):
    box.start("fmlp")
    for day in (11, 12, 13):
        box.land(
            f"{day}.csv", "time,cell,traffic\n" + "".join(f"{day}/01/2026 {h}:00,A,{day + h}\n" for h in range(24))
        )
        box.served()
    assert as_numbers(box.served()) == batch()


def test_a_file_that_the_disk_failed_to_give_is_tried_again(box, monkeypatch):
    def failing(*_):
        raise OSError(5, "Input/output error")

    box.start("fmlp")
    box.land("t.csv", panel_of(waves(1, 9)))
    monkeypatch.setattr(intake, "RETRY_SECONDS", -1)
    with monkeypatch.context() as patch:
        patch.setattr(intake, "read_file", failing)
        assert not box.served()
    assert box.served()


def test_the_starter_forecasts_a_kpi_below_zero(box, batch):
    box.start()
    box.land("t.csv", panel_of(-waves(1, 30)))
    assert as_numbers(box.served()) == batch(model=None)
    assert all(row["upper"] < 0 for row in box.served())


def test_the_starter_takes_up_each_kpi_that_comes(box):
    box.start()
    box.land("a.csv", panel_of(np.full((1, 30), 5), kpis=["users"]))
    box.served()
    box.land("b.csv", panel_of(np.full((1, 30), 70), kpis=["PRB %"]))
    assert {(row["kpi"], row["forecast"]) for row in box.served()} == {("users", 5), ("PRB %", 70)}


def test_a_bundle_that_names_no_kpi_reads_each_file_once(box):
    worker = box.start(starter_bundle(3600).path)
    for hours, name in enumerate(("a.csv", "b.csv"), 30):
        box.land(name, panel_of(np.full((1, hours), 5)))
        assert box.served()[0]["forecast"] == 5
    assert worker.intake.counts["read"] == 2


def test_a_running_total_keeps_its_digits(box):
    box.start(kind="cumulative")
    lines = (f"2026-01-05T{hour:02}:00Z,A,{10**13 + 7 * hour}\n" for hour in range(24))
    box.land("t.csv", "time,cell,bytes\n" + "".join(lines))
    assert [row["forecast"] for row in box.served()] == pytest.approx([7] * 4, rel=0.01)


def test_a_row_expires_when_its_interval_has_ended(box):
    worker = box.start()
    box.land("t.csv", panel_of(waves(1, 30)))
    box.served()
    for seconds, ended in ((3599, 0), (3600, 1), (7300, 2), (10**6, 4)):
        found = served_rows(worker, now=START + 30 * 3600 + seconds)
        assert [(row["expired"], row["stale"]) for row in found] == [(step < ended, False) for step in range(4)]


def test_a_file_from_the_future_is_read_when_its_time_has_come(box, monkeypatch):
    worker, first = box.start(), int(time.time()) // 3600 * 3600
    box.land("t.csv", panel_of(waves(1, 9), first=first))
    assert (box.served(), worker.intake.retry_is_due()) == ([], False)
    monkeypatch.setattr(time, "time", lambda: first + 9 * 3600)
    assert worker.intake.retry_is_due()
    assert len(box.served()) == 4


def test_a_file_of_empty_rows_does_not_move_the_origin(box):
    box.start()
    box.land("t.csv", panel_of(waves(2, 36)))
    before = box.served()
    box.land("rest.csv", panel_of(np.full((2, 12), np.nan), first=START + 36 * 3600))
    assert box.served() == before


def test_a_cell_sleeps_by_its_first_kpi(box):
    box.start(policy=Policy(idle_below=30.0), kpi=["traffic", "users"])
    box.land("t.csv", panel_of(np.full((1, 30, 2), [70, 5]), kpis=["traffic", "users"]))
    assert [(row["kpi"], row["idle"]) for row in box.served("idle")] == [("traffic", 0)]


def test_a_deleted_state_is_written_anew(box, tmp_path, caplog):
    box.start("fmlp")
    box.land("t.csv", panel_of(waves(2, 60)))
    before = box.served()
    (box.watched / "t.csv").unlink()
    shutil.rmtree(tmp_path / "state")
    assert (box.served(), "was deleted" in caplog.text) == (before, True)
    box.start("fmlp")
    assert box.served() == before


def test_decisions_from_the_starter_equal_their_commands(box, cli):
    box.start(policy=Policy(horizon="12h", above=90.0, idle_below=36.0))
    panel = steady()[0].before(START + (20 * 24 + 16) * 3600)
    box.land("past.csv", panel.before(panel.end - 5 * 3600))
    assert box.served("unusual") == []
    panel.values[1, -5:] *= 0.1
    for step in range(panel.steps - 5, panel.steps):
        box.land(f"{step}.csv", replace(panel, values=panel.values[:, step : step + 1], first=START + 3600 * step))
        box.served()
    for route, columns, words in (
        ("forecasts", ("cell", "time", "forecast", "chance"), ["forecast", "--horizon", "12h", "--above", 90]),
        ("idle", IDLE, ["idle", "--horizon", "12h", "--idle-below", 36]),
        ("unusual", ("cell", "start", "end", "measured"), ["unusual"]),
    ):
        assert as_numbers(box.served(route), columns) == as_numbers(rows(cli(*words, box.watched).out), columns) != []


def test_a_bundle_that_does_not_fit_the_others_leaves_the_old_one_across_a_restart(box, bundle, tmp_path):
    path = saved(tmp_path / "second.ctide", bundle("mlp").read_bytes())
    before = box.start("fmlp", path).models["second"].fingerprint
    saved(path, resealed(bundle("mlp"), task={"timezone": "Asia/Tokyo"}))
    for _ in range(2):
        worker = box.start("fmlp", path)
        assert (worker.models["second"].fingerprint, worker.slots[1].refused) == (before, True)


def test_samples_that_begin_some_seconds_after_the_minute(box, batch):
    box.start("fmlp", step="1h")
    samples = "".join(f"{START + 40 + 60 * minute},A,{minute % 97}\n" for minute in range(3000))
    box.land("a.csv", "time,cell,traffic\n" + samples)
    assert as_numbers(box.served()) == batch("--step", "1h")
    assert celltide.read(box.watched, step="1h").first == START
