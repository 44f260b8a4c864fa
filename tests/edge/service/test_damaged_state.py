"""A damaged state is set aside, and the watched folder is read again."""

import contextlib
import sqlite3

import pytest

from making import panel_of, waves

PAGE = 4096


def run_sql(statement):
    def damage(path):
        with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as connection:
            connection.execute(statement)

    return damage


def overwrite(start, length):
    def damage(path):
        with path.open("r+b") as file:
            file.seek(start)
            file.write(b"\xa5" * length)

    return damage


DAMAGE = {
    "header": overwrite(0, 100),
    "schema": overwrite(PAGE - 300, 200),
    "pages": overwrite(3 * PAGE, 6 * PAGE),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[: 5 * PAGE + 7]),
    "no table": run_sql("DROP TABLE seen"),
    "no version": run_sql("PRAGMA user_version = 0"),
    "roster": run_sql("UPDATE rosters SET cells = x'0102'"),
    "readings": run_sql("UPDATE readings SET data = x'010203'"),
}


@pytest.fixture
def forecasts(box):
    box.start("fmlp")
    box.land("t.csv", panel_of(waves(2, 60)))
    return box.served()


@pytest.mark.parametrize("kind", DAMAGE)
def test_damage_found_at_the_start(box, forecasts, tmp_path, caplog, kind):
    box.stop()
    DAMAGE[kind](tmp_path / "state/state.sqlite")
    worker = box.start("fmlp")
    assert box.served() == forecasts
    (aside,) = (tmp_path / "state").glob("*.damaged")
    assert aside.name in caplog.text
    assert worker.damaged_states == 1


def test_damage_found_while_serving(box, forecasts, bundle):
    box.state.database.connection.execute("UPDATE rosters SET cells = x'0102'")
    box.land("again.csv", panel_of(waves(2, 60)))
    box.worker.tick()
    assert box.worker.failing
    assert box.served() == forecasts
    assert box.state.bundle(bundle("fmlp")) == bundle("fmlp").read_bytes()
    box.start("fmlp")
    assert box.served() == forecasts
    assert box.worker.damaged_states == 1


def test_a_damaged_copy_of_the_bundle_is_replaced(box, forecasts, bundle):
    box.state.database.connection.execute("UPDATE bundles SET data = x'0102'")
    box.start("fmlp")
    assert box.served() == forecasts
    assert box.state.bundle(bundle("fmlp")) == bundle("fmlp").read_bytes()
