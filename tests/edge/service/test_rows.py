"""The query and the formats of the routes with rows, and the metrics of cells, with no socket between."""

import falcon.testing
import numpy as np
import pytest
from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families

from celltide.service import tables
from celltide.service.handlers import messages
from celltide.service.http import application
from celltide.service.metrics import registry_for
from celltide.service.policy import Policy
from making import START, as_numbers, panel_of, rows, steady

CELLS = ["=SUM(A1)", "Site=North,Cell=1", "Site=North,Cell=11", "Site=South,Cell=1", 'a "b" \\c']


@pytest.fixture
def client_with(box):
    def start(**policy):
        worker = box.start(policy=Policy(**policy))
        values = steady(len(CELLS), days=4)[0].values
        values[1, -3:] = np.nan
        box.land("t.csv", panel_of(values, CELLS))
        box.served()
        return falcon.testing.TestClient(application(worker, None))

    return start


def samples(text, name):
    families = text_string_to_metric_families(text)
    return [sample for family in families for sample in family.samples if sample.name == f"celltide_{name}"]


def test_a_query_takes_the_patterns_of_the_cells_flag(client_with):
    client = client_with(idle_below=30.0)
    for patterns, expected in (
        (["Site=North*"], CELLS[1:3]),
        (["Cell=1"], [CELLS[1], CELLS[3]]),
        (["*South*", "1?", "Site=[S]*"], [CELLS[3], CELLS[2]]),
        ([CELLS[4]], CELLS[4:]),
        (["North"], []),
    ):
        for path, more in (("/forecasts", {}), ("/forecasts", {"horizon": 9}), ("/idle", {}), ("/features", {})):
            answer = client.get(path, params={"cell": patterns, **more}).json
            assert list(dict.fromkeys(row["cell"] for row in answer)) == expected
    assert client.get("/idle", params={"cell": [f"{index}*" for index in range(65)]}).status_code == 400


def test_csv_has_the_rows_of_json_and_of_the_command(client_with, cli, box):
    client = client_with(above=90.0, idle_below=30.0)
    for path in ("/forecasts", "/idle", "/features", "/unusual"):
        objects = client.get(path).json
        table = rows(client.get(path, params={"format": "csv"}).text)
        assert [list(row) for row in table] == [list(row) for row in objects] != []
    table = rows(client.get("/forecasts?format=csv").text)
    printed = [row for row in rows(cli("forecast", box.watched).out) if row["cell"] != CELLS[1]]
    assert as_numbers(table) == as_numbers(printed)
    assert table[0]["cell"] == "'=SUM(A1)"
    assert [row["stale"] for row in table[::4]] == ["0", "1", "0", "0", "0"]
    assert client.get("/unusual?format=csv&cell=none").text.startswith("cell,start,end,kind,")
    assert "csv" in client.get("/idle?format=xml").json["error"]


def test_the_line_protocol_has_a_point_for_each_row(client_with):
    client = client_with()
    lines = client.get("/forecasts?format=influx&cell=*South*").text.splitlines()
    assert len(lines) == 4
    assert lines[0].startswith(r"celltide_forecasts,cell=Site\=South\,Cell\=1,")
    assert lines[0].endswith(f" {START + 96 * 3600}000000000")
    assert client.get("/features?format=influx").text.endswith(f" {START + 95 * 3600}000000000\n")


def test_a_long_answer_comes_in_pieces_and_says_the_same(client_with, monkeypatch):
    client = client_with(horizon="1d")
    paths = [f"/forecasts?format={name}" for name in ("json", "csv", "influx")]
    whole = [client.get(path).text for path in paths]
    monkeypatch.setattr(tables, "_ROWS_AT_ONCE", 50)
    monkeypatch.setattr(messages, "_WHOLE_BODY_BYTES", 100)
    answers = [client.get(path) for path in paths]
    assert [answer.text for answer in answers] == whole
    assert not any("content-length" in answer.headers for answer in answers)


@pytest.mark.parametrize(("max_series", "steps"), [(96, 24), (95, 23), (1, 1)])
def test_past_the_limit_on_series_the_metrics_give_fewer_steps(client_with, caplog, max_series, steps):
    client = client_with(horizon="1d", max_series=max_series)
    text = client.get("/metrics").text
    assert len(samples(text, "forecast")) == 4 * steps  # one cell of the five is stale
    assert samples(text, "steps_in_metrics")[0].value == steps
    assert ("--max-series" in caplog.text) == (steps < 24)
    assert len(client.get("/forecasts").json) == 5 * 24


def test_the_metrics_have_the_next_steps_band(client_with, box):
    client = client_with()
    next_rows = [row for row in client.get("/forecasts").json[::4] if not row["stale"]]
    registry, _ = registry_for(box.worker)
    for text in (client.get("/metrics").text, generate_latest(registry).decode()):
        for edge in ("lower", "upper"):
            served = {sample.labels["cell"]: sample.value for sample in samples(text, f"forecast_{edge}")}
            assert served == pytest.approx({row["cell"]: row[edge] for row in next_rows})
