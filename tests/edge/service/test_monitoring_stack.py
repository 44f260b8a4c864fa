"""The service with the programs that operators run beside it. Each is started here, on loopback."""

import contextlib
import http.client
import json
import os
import re
import socket
import ssl
import subprocess
import sys
import urllib.parse
from pathlib import Path

import pytest

from celltide.data.times import format_time
from celltide_bench.running import Service, until
from making import panel_of, saved, steady
from marks import needs

DEPLOY = Path(__file__).parents[3] / "deploy"
TOKEN = "0123456789abcdef"
BEARER = {"Authorization": f"Bearer {TOKEN}"}
CELLS = ["Site=North 1,Cell=1", 'a "b" \\c', "Zürich"]
HISTORY = panel_of(steady(days=4)[0].values, CELLS)


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stack")
    graph = saved(folder / "graph.csv", 'source,target\nZürich,"Site=North 1,Cell=1"\n')
    flags = ["--token-file", saved(folder / "token", TOKEN), "--accept-writes", "--kpi", "traffic"]
    flags += ["--above", 80, "--idle-below", 30, "--watts", 200, "--graph", graph, "--load", 1, "--ratio", 1]
    (folder / "in").mkdir()
    saved(folder / "in/t.csv", HISTORY)
    with Service(folder, *flags) as running:
        until(lambda: get(running, "/forecasts"))
        yield running


def get(service, path):
    return json.loads(service.request("GET", path, **BEARER)[1])


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def ask(port, path, body=None, tls=None, headers=None, **query):
    """The status and the body, or (None, b"") while the server is not up."""
    if tls:
        connection = http.client.HTTPSConnection("127.0.0.1", port, timeout=30, context=tls)
    else:
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
    with contextlib.closing(connection), contextlib.suppress(ConnectionRefusedError):
        method = "GET" if body is None else "POST"
        connection.request(method, f"{path}?{urllib.parse.urlencode(query)}", body, headers or {})
        answer = connection.getresponse()
        return answer.status, answer.read()
    return None, b""


@contextlib.contextmanager
def program(*words):
    with subprocess.Popen(list(map(str, words))) as process:
        try:
            yield
        finally:
            process.kill()


def test_influxdbs_own_client_posts_readings(service):
    influx = pytest.importorskip("influxdb_client")
    url = f"http://127.0.0.1:{service.port}"
    points = [influx.Point("ran").tag("cell", cell).field("traffic", 25.5).time(HISTORY.end, "s") for cell in CELLS]
    with influx.InfluxDBClient(url, token=TOKEN, org="any", enable_gzip=True) as client:
        assert client.ping()
        writer = client.write_api(influx.client.write_api.SYNCHRONOUS)
        writer.write("any", record=points)
        with pytest.raises(influx.rest.ApiException) as refusal:
            writer.write("any", record="ran,cell=A traffic=")
    assert "is not a point" in refusal.value.message
    until(lambda: {row["last_measured"] for row in get(service, "/forecasts")} == {format_time(HISTORY.end)})
    assert [row["cell"] for row in get(service, "/features")] == sorted(CELLS)


@needs("influxd")
def test_influxdb_takes_our_line_protocol_and_gives_it_back(service, tmp_path):
    port = free_port()
    settings = f"""
        reporting-disabled = true
        reporting-enabled = false  # the same switch, as Debian's build calls it
        bind-address = "127.0.0.1:{free_port()}"
        [meta]
        dir = "{tmp_path}/meta"
        [data]
        dir = "{tmp_path}/data"
        wal-dir = "{tmp_path}/wal"
        [monitor]
        store-enabled = false
        [http]
        bind-address = "127.0.0.1:{port}"
    """
    with program("influxd", "run", "-config", saved(tmp_path / "influxdb.conf", settings)):
        until(lambda: ask(port, "/query", b"", q="CREATE DATABASE ran")[0] == 200)
        for route in ("forecasts", "idle", "congestion", "features", "imbalance"):
            served = sorted(get(service, f"/{route}"), key=lambda row: row["cell"])
            points = service.request("GET", f"/{route}?format=influx", **BEARER)[1]
            assert ask(port, "/write", points, db="ran") == (204, b"")
            answer = json.loads(ask(port, "/query", db="ran", q=f"SELECT * FROM celltide_{route}")[1])
            (series,) = answer["results"][0]["series"]
            stored = [dict(zip(series["columns"], values, strict=True)) for values in series["values"]]
            stored.sort(key=lambda row: (row["cell"], row["time"]))
            for stored_row, served_row in zip(stored, served, strict=True):
                stored_row.setdefault("origin", stored_row["time"])
                assert {name: stored_row.get(name) for name in served_row} == served_row


@needs("prometheus")
def test_prometheus_scrapes_it(service, tmp_path):
    def instant(query):
        status, body = ask(port, "/api/v1/query", query=query)
        results = json.loads(body)["data"]["result"] if status == 200 else []
        return {result["metric"]["cell"]: float(result["value"][1]) for result in results}

    port = free_port()
    job = {
        "job_name": "celltide",
        "scrape_interval": "1s",
        "authorization": {"credentials": TOKEN},
        "static_configs": [{"targets": [f"127.0.0.1:{service.port}"]}],
    }
    settings = {"scrape_configs": [job], "rule_files": [str(DEPLOY / "alerts.yml")]}
    flags = [f"--config.file={saved(tmp_path / 'p.yml', json.dumps(settings))}", f"--storage.tsdb.path={tmp_path}/db"]
    with program("prometheus", *flags, f"--web.listen-address=127.0.0.1:{port}"):
        scraped = until(lambda: instant('celltide_forecast{step="1"}'), 60, pause=0.2)
        widths = instant("celltide_forecast_upper - celltide_forecast_lower")
    next_rows = get(service, "/forecasts")[::4]
    assert scraped == pytest.approx({row["cell"]: row["forecast"] for row in next_rows})
    assert widths == pytest.approx({row["cell"]: row["upper"] - row["lower"] for row in next_rows}, rel=1e-4)


@needs("nginx")
@needs("openssl")
def test_nginx_adds_tls(service, tmp_path):
    port = free_port()
    request = "openssl req -x509 -newkey ed25519 -nodes -subj /CN=box -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([*request.split(), "-keyout", "tls.key", "-out", "tls.crt"], cwd=tmp_path, check=True)
    site = (DEPLOY / "nginx.conf").read_text().replace("/etc/celltide", str(tmp_path))
    site = site.replace("listen 8443", f"listen 127.0.0.1:{port}").replace(":8080", f":{service.port}")
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    folders = "".join(f"{kind}_temp_path {tmp_path}/{kind};" for kind in kinds)
    process = f"daemon off; master_process off; pid {tmp_path}/pid; events {{}}"
    settings = saved(tmp_path / "nginx.conf", f"{process} http {{ access_log off; {folders}\n{site} }}")
    tls = ssl.create_default_context(cafile=tmp_path / "tls.crt")
    with program("nginx", "-e", "stderr", "-c", settings):
        assert until(lambda: ask(port, "/features", tls=tls)[0]) == 401
        assert json.loads(ask(port, "/features", tls=tls, headers=BEARER)[1]) == get(service, "/features")
        large = json.dumps({"instances": [[1, 2]]}).encode() + b" " * (2 << 20)
        assert ask(port, "/v1/models/starter:predict", large, tls, BEARER)[0] == 200


def test_the_description_is_valid_and_names_every_route_and_column(service, box):
    from falcon.inspect import inspect_routes

    from celltide.service.http import application

    document = get(service, "/openapi.json")
    pytest.importorskip("openapi_spec_validator").validate(document)
    routed = {
        (route.path, method.method.lower())
        for route in inspect_routes(application(box.start(), None))
        for method in route.methods
        if not method.internal
    }
    assert routed == {(path, method) for path, methods in document["paths"].items() for method in methods}
    for path in ("/forecasts", "/idle", "/congestion", "/features", "/imbalance"):
        schema = document["paths"][path]["get"]["responses"]["200"]["content"]["application/json"]["schema"]
        assert set(get(service, path)[0]) == set(schema["items"]["properties"])


def test_the_routes_answer_as_they_are_described(service, tmp_path):
    """It comes last, as it posts the description's example."""
    pytest.importorskip("schemathesis")
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
    words = [sys.executable, "-c", "from schemathesis.cli import schemathesis; schemathesis()", "run"]
    words += [f"http://127.0.0.1:{service.port}/openapi.json", "--header", f"Authorization: Bearer {TOKEN}"]
    words += ["--checks", checks, "--phases", "examples,fuzzing", "--seed", "0", "--max-examples", "5", "--no-color"]
    environment = os.environ | {"SCHEMATHESIS_TELEMETRY": "false", "NO_PROXY": "127.0.0.1"}
    done = subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert int(re.search(r"Tested: (\d+)", done.stdout)[1]) > 20
    assert "Traceback" not in service.log.read_text()


def test_a_client_that_takes_nothing_of_a_long_answer_is_dropped(monkeypatch):
    from celltide.service import server

    ended = []

    def endless(environment, start_response):
        start_response("200 OK", [])
        try:
            while True:
                yield b"x" * (1 << 20)
        finally:
            ended.append(True)

    monkeypatch.setattr(server, "_STALL_SECONDS", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        http_server = server._http_server(endless, listener)
        with socket.create_connection(listener.getsockname()) as client:
            client.sendall(b"GET / HTTP/1.1\r\nHost: box\r\n\r\n")
            until(lambda: http_server.asyncore.loop(0.05, True, http_server._map, count=1) or ended, pause=0)
        http_server.task_dispatcher.shutdown()
        http_server.close()
