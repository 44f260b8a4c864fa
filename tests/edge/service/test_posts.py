"""Posted readings are as safe as files."""

import base64
import errno
import gzip
import os
import time

import falcon.testing
import pytest

from celltide.service import inbox
from celltide.service.http import application
from making import START, as_numbers, panel_of, rows, saved, waves

TOKEN = "0123456789abcdef"
HOURS = 40
NEXT = START + HOURS * 3600


@pytest.fixture
def post(box):
    box.start()
    box.land("t.csv", panel_of(waves(2, HOURS)))
    box.served()

    def send(body, query="precision=s", accept_writes=True, **headers):
        client = falcon.testing.TestClient(application(box.worker, TOKEN.encode(), accept_writes))
        headers = {"Authorization": f"Token {TOKEN}"} | {name.replace("_", "-"): text for name, text in headers.items()}
        return client.post("/write", body=body, query_string=query, headers=headers)

    return send


def origin(box):
    box.served()
    return box.worker.answers[0].newest - 3600


def test_acknowledged_posts_outlast_a_restart_and_the_later_one_wins(box, post, cli, tmp_path):
    assert post(f"ran,cell=c000 traffic=1 {NEXT}\nran,cell=c001 traffic=70 {NEXT}").status_code == 204
    correction = gzip.compress(f"ran,cell=c000 traffic=90 {NEXT}000000000".encode())
    assert post(correction, "db=any", Content_Encoding="gzip").status_code == 204
    box.start()
    same = saved(tmp_path / "same.csv", panel_of([[90], [70]], first=NEXT))
    assert as_numbers(box.served()) == as_numbers(rows(cli("forecast", box.watched, same).out))
    assert not list((tmp_path / "state/posted").iterdir())


def test_a_post_that_is_read_twice_after_a_kill_does_not_undo_a_later_one(box, post, tmp_path):
    post(f"ran,cell=c000 traffic=1 {NEXT}")
    (first,) = (tmp_path / "state/posted").iterdir()
    body = first.read_bytes()
    post(f"ran,cell=c000 traffic=90 {NEXT}")
    before = box.served()
    first.write_bytes(body)
    box.start()
    assert box.served() == before


@pytest.mark.parametrize(
    ("line", "query", "why"),
    [
        ("ran,cell=c000 traffic=", "precision=s", ":2: "),
        (f"ran,cell=c000 traffic=5 {NEXT + 7}", "precision=s", "grid"),
        (f"ran,cell=c000 traffic=5 {int(time.time()) // 3600 * 3600 + 7200}", "precision=s", "future"),
        ("", "", "precision"),
        ("", "precision=../x", "precision must be"),
    ],
)
def test_a_bad_post_is_refused_whole(box, post, line, query, why):
    answer = post(f"ran,cell=c001 traffic=5 {NEXT}\n{line}", query)
    assert answer.status_code == 400
    assert why in answer.json["message"]
    assert origin(box) == NEXT - 3600


def test_a_post_needs_the_flag_and_the_token_and_no_web_page(box, post):
    point = f"ran,cell=c000 traffic=5 {NEXT}"
    assert "--accept-writes" in post(point, accept_writes=False).json["error"]
    for wrong in ("", "Token wrong", "Basic !", f"Basic {base64.b64encode(TOKEN.encode()).decode()}"):
        assert post(point, Authorization=wrong).status_code == 401
    assert post(point, Origin="null").status_code == 403
    assert post(gzip.compress(b" " * (33 << 20), 1), Content_Encoding="gzip").status_code == 413
    assert origin(box) == NEXT - 3600
    assert post(point, Authorization=f"Basic {base64.b64encode(f'any:{TOKEN}'.encode()).decode()}").status_code == 204
    assert origin(box) == NEXT


def test_a_post_that_cannot_be_stored_is_not_acknowledged(box, post, monkeypatch):
    def full_disk(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    point = f"ran,cell=c000 traffic=5 {NEXT}"
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full_disk)
        assert post(point).status_code == 503
    monkeypatch.setattr(inbox, "MAX_WAITING_POSTS", 2)
    assert [post(point).status_code for _ in range(3)] == [204, 204, 503]
    box.served()
    assert post(point).status_code == 204


def test_a_post_waits_while_the_state_cannot_be_written(box, post):
    post(f"ran,cell=c000 traffic=5 {NEXT}")
    box.state.database.connection.execute("PRAGMA query_only = ON")
    box.worker.tick()
    assert box.worker.failing
    box.state.database.connection.execute("PRAGMA query_only = OFF")
    assert origin(box) == NEXT


def test_a_post_that_new_flags_refuse_is_kept(box, post, tmp_path):
    post(f"ran,cell=c000 traffic=5 {NEXT}")
    box.start(cell_column=["cell", "site"])
    box.served()
    (kept,) = (tmp_path / "state/posted").glob("*.refused")
    assert b"traffic=5" in kept.read_bytes()
