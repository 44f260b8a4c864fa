"""The real process, on loopback, with real clients."""

import contextlib
import gzip
import json
import random
import re
import resource
import shutil
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import tritonclient.http as triton
from prometheus_client.parser import text_string_to_metric_families

import celltide
from celltide_bench.running import Service, until
from celltide_training.simulation.files import counter_file
from celltide_training.simulation.network import simulate
from celltide_training.simulation.scenario import Scenario
from making import ORIGIN, as_numbers, panel_of, resealed, rows, saved, steady, waves

DEPLOY = Path(__file__).parents[3] / "deploy"
ODD = 'a"} 1\\nx{y="z'
KSERVE = Path(sys.prefix, "kserve/bin/python")
HISTORY = waves(3, 336)


def metrics(service):
    families = text_string_to_metric_families(service.request("GET", "/metrics")[1].decode())
    return [sample for family in families for sample in family.samples]


def metric(service, name, **labels):
    return next(
        own for own in metrics(service) if own.name == f"celltide_{name}" and labels.items() <= own.labels.items()
    )


def post(service, path, body):
    status, text = service.request("POST", path, body if isinstance(body, bytes) else json.dumps(body).encode())
    return status, json.loads(text)


@pytest.fixture(scope="module")
def service(tmp_path_factory, bundle):
    with Service(tmp_path_factory.mktemp("service"), "--bundle", bundle("slotmix"), "--bundle", bundle("tgcn")) as own:
        saved(own.watched / "t.csv", panel_of(HISTORY, ["007", "A", ODD]))
        until(lambda: own.get("/forecasts"))
        yield own


@pytest.fixture(scope="module")
def starter(tmp_path_factory):
    """Two KPIs, and a cell that has fallen silent."""
    values = np.stack([steady()[0].series()] * 2, axis=2)
    values[2, -3:] = np.nan
    with Service(tmp_path_factory.mktemp("starter"), "--above", 80, "--idle-below", 30) as own:
        saved(own.watched / "t.csv", panel_of(values, kpis=("traffic", "users")))
        until(lambda: own.get("/forecasts"))
        yield own


def test_rows(service):
    assert {row["cell"] for row in service.get("/forecasts")} == {"007", "A", ODD}
    assert [row["cell"] for row in service.get("/forecasts?cell=007&model=slotmix")] == ["007"] * 2
    assert [len(service.get(route)) for route in ("/features", "/idle")] == [3, 3]
    statuses = [
        service.request("GET", path)[0] for path in ("/imbalance", "/forecasts?model=x", "/forecasts?cel=1", "/x")
    ]
    assert statuses == [404, 404, 400, 404]


def test_metrics(service, bundle):
    expected = service.get("/forecasts")[-1]["forecast"]
    assert metric(service, "forecast", cell=ODD, step="2").value == pytest.approx(expected)
    assert metric(service, "model_info", model="slotmix").labels["hash"] == celltide.load(bundle("slotmix")).fingerprint
    assert metric(service, "files_total", result="read").value == 1
    assert metric(service, "running_nmae", method="last_value").value > 0
    assert metric(service, "request_seconds_count", route="/forecasts").value > 0


def test_kserve_v1(service, bundle):
    history = HISTORY.copy()
    history[0, :9] = np.nan
    instances = json.loads(json.dumps(history.tolist()).replace("NaN", "null"))
    expected = celltide.load(bundle("slotmix")).predict(history, ORIGIN).tolist()
    for own in (instances, [[[value] for value in row] for row in instances]):
        status, answer = post(service, "/v1/models/slotmix:predict", {"instances": own, "origin": f"{ORIGIN}Z"})
        assert (status, answer["predictions"]) == (200, expected)
    idle = post(service, "/v1/models/tgcn:predict", {"instances": instances, "cells": list("abc")})[1]
    assert list(idle["predictions"][0]) == ["confidence", "start", "end"]
    assert service.get("/v1/models/slotmix") == {"name": "slotmix", "ready": True}


@pytest.mark.parametrize("binary", [True, False])
def test_the_open_inference_protocol(service, bundle, binary):
    def tensor(name, kind, values):
        return triton.InferInput(name, list(values.shape), kind).set_data_from_numpy(values, binary)

    with triton.InferenceServerClient(f"127.0.0.1:{service.port}") as client:
        assert all([client.is_server_live(), client.is_server_ready(), client.is_model_ready("slotmix")])
        assert not client.is_model_ready("other")
        assert client.get_server_metadata()["name"] == "celltide"
        assert client.get_model_metadata("slotmix")["inputs"] == [
            {"name": "history", "datatype": "FP32", "shape": [-1, 336]}
        ]
        assert client.get_model_config("slotmix")["input"][0]["dims"] == [-1, 336]
        assert [own["name"] for own in client.get_model_repository_index()] == ["slotmix", "tgcn"]
        history, outputs = (
            tensor("history", "FP32", HISTORY),
            None if binary else [triton.InferRequestedOutput("forecast", False)],
        )
        packing = {"request_compression_algorithm": "gzip" if binary else "deflate"}
        found = client.infer("slotmix", [history], outputs=outputs, parameters={"origin": f"{ORIGIN}Z"}, **packing)
        np.testing.assert_array_equal(
            found.as_numpy("forecast"), celltide.load(bundle("slotmix")).predict(HISTORY, ORIGIN)
        )
        more = [
            tensor("cells", "BYTES", np.array(list("abc"), object)),
            tensor("origin", "INT64", np.array([1_769_122_800])),
        ]
        expected = celltide.load(bundle("tgcn")).idle(HISTORY, ORIGIN, list("abc"))
        np.testing.assert_array_equal(client.infer("tgcn", [history, *more]).as_numpy("end"), expected.end)
        with pytest.raises(triton.InferenceServerException, match="shape"):
            client.infer("slotmix", [tensor("history", "FP32", HISTORY[0])])


def v2(**changes):
    return {"inputs": [{"name": "history", "datatype": "FP32", "shape": [1, 336], "data": [1] * 336, **changes}]}


@pytest.mark.parametrize(
    ("body", "status", "why"),
    [
        (b"{", 400, "not JSON"),
        (b"[" * 100_000, 400, "not JSON"),
        ([], 400, "object"),
        ({}, 400, "'instances' is missing"),
        ({"instances": []}, 400, "shape"),
        ({"instances": [[[[1]]]]}, 400, "shape"),
        ({"instances": [[1]], "horizon": 3}, 400, "horizon"),
        ({"instances": [[1]], "horizon": []}, 400, "number of steps"),
        ({"instances": [[1] * 336, [1]]}, 400, "equal length"),
        ({"instances": [["1"] * 336]}, 400, "only numbers"),
        ({"instances": [[True] * 336]}, 400, "only numbers"),
        ({"instances": [[10**400] * 336]}, 400, "only numbers"),
        ({"instances": [[1] * 336], "origin": "soon"}, 400, "not a time"),
        ({"instances": [[1]] * 10_001}, 413, "10,000 cells"),
        (v2(shape=[2, 336]), 400, "does not fit"),
        (v2(shape=[-1, 336]), 400, "whole numbers"),
        (v2(shape=[20_000, 336]), 413, "10,000 cells"),
        (v2(datatype="BOOL"), 400, "datatype"),
        (v2(name="x"), 400, "history"),
        (v2(parameters={"binary_data_size": 8}), 400, "binary_data_size"),
        (v2() | {"outputs": [{"name": "x"}]}, 400, "forecast"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_request_is_told_why(service, body, status, why):
    path = "/v2/models/slotmix/infer" if isinstance(body, dict) and "inputs" in body else "/v1/models/slotmix:predict"
    found, answer = post(service, path, body)
    assert (found, why in answer["error"]) == (status, True), answer


def test_a_body_past_the_limit_is_refused_unread(service):
    assert service.request("POST", "/v1/models/slotmix:predict", Content_Length=str(33 << 20))[0] == 413


def test_the_limit_holds_after_inflating(service):
    for body, status in ((gzip.compress(b" " * (33 << 20), 1), 413), (gzip.compress(b"{}")[:-3], 400)):
        assert service.request("POST", "/v1/models/slotmix:predict", body, Content_Encoding="gzip")[0] == status


def test_idle_connections_do_not_block_the_health_check(service):
    with contextlib.ExitStack() as stack:
        for _ in range(600):
            stack.enter_context(socket.create_connection(("127.0.0.1", service.port)))
        assert service.request("GET", "/v2/health/live")[0] == 200


def test_a_large_request_needs_no_temporary_file(tmp_path, bundle):
    def with_no_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (3 << 20, 3 << 20))

    body = json.dumps({"instances": HISTORY.tolist()}).encode() + b" " * (8 << 20)
    with Service(tmp_path, "--bundle", bundle("mlp"), preexec_fn=with_no_room) as service:
        assert len(post(service, "/v1/models/mlp:predict", body)[1]["predictions"]) == 3


@pytest.mark.skipif(not KSERVE.exists(), reason="KServe's client is not installed: `make test` does that")
def test_kserves_own_client(service, bundle):
    script, asked = Path(__file__).with_name("kserve_client.py"), json.dumps([HISTORY.tolist(), f"{ORIGIN}Z"])
    done = subprocess.run([KSERVE, script, str(service.port), "slotmix"], input=asked, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    expected = celltide.load(bundle("slotmix")).predict(HISTORY, ORIGIN)
    np.testing.assert_allclose(json.loads(done.stdout.splitlines()[-1]), [expected] * 3, rtol=1e-6)


def test_o_ran_apps_get_the_next_step_of_each_kpi(starter):
    instances = np.array([[[5, 70]], [[8, 20]], [[1, 2]]])
    request = {"signature_name": "serving_default", "instances": instances.tolist()}
    form = {"Content_Type": "application/x-www-form-urlencoded"}
    answer = json.loads(starter.request("POST", "/v1/models/starter:predict", json.dumps(request).encode(), **form)[1])
    origin = answer["origin"]  # from the clock; a cell with one reading is forecast by the time of day
    expected = celltide.load(step="1h").predict(instances.reshape(-1, 1), origin, horizon=1)
    np.testing.assert_allclose(answer["predictions"], expected.reshape(3, 2), rtol=1e-6)
    longer = post(starter, "/v1/models/starter:predict", request | {"horizon": 5, "origin": origin})[1]
    assert np.shape(longer["predictions"]) == (3, 5, 2)
    np.testing.assert_allclose(np.array(longer["predictions"])[:, 0], answer["predictions"])


def test_a_query_picks_a_horizon_and_a_kpi(starter):
    usual, week = (starter.get(f"/forecasts?cell=c000&kpi=users{more}") for more in ("", "&horizon=7d"))
    assert (len(usual), len(week), week[:4]) == (4, 168, usual)
    assert list(week[0])[-2:] == ["expired", "chance"]
    assert max(row["chance"] for row in week) > 0.9 > 0.1 > min(row["chance"] for row in week)
    assert starter.request("GET", "/forecasts?horizon=8d")[0] == 400


def test_a_token_and_a_toml_file(tmp_path, bundle):
    token = saved(tmp_path / "token", "0123456789abcdef\n")
    config = saved(tmp_path / "c.toml", f'bundle = ["{bundle("fmlp")}"]\ntoken-file = "{token}"\n')
    with Service(tmp_path, "--config", config) as service:
        given = ({}, {"Authorization": "Bearer wrong"}, {"Authorization": "Bearer 0123456789abcdef"})
        assert [service.request("GET", "/v1/models/fmlp", **headers)[0] for headers in given] == [401, 401, 200]
    assert service.process.returncode == 0


def test_only_loopback_goes_without_a_token():
    from celltide.service.access import address_of

    assert [address_of(text, False) for text in ("localhost:80", "[::1]:80")] == [("127.0.0.1", 80), ("::1", 80)]
    with pytest.raises(celltide.CelltideError, match="--token-file"):
        address_of("0.0.0.0:8080", False)


def test_a_swap_drops_no_request_and_a_bad_bundle_changes_nothing(tmp_path, bundle):
    path, request = Path(shutil.copy(bundle("fmlp"), tmp_path / "city.ctide")), {"instances": HISTORY.tolist()}
    new = celltide.load(bundle("ven")).fingerprint

    def serving():
        return service.get("/v2/models/city")["versions"][0]

    def client(_):
        return until(
            lambda: post(service, "/v1/models/city:predict", request)[0] != 200 or (serving() == new and "swapped")
        )

    with Service(tmp_path, "--bundle", path) as service, ThreadPoolExecutor(4) as pool:
        clients = pool.map(client, range(4))
        shutil.copy(bundle("ven"), path)
        assert set(clients) == {"swapped"}
        for count, bad in enumerate([resealed(bundle("mlp"), task={"kpis": ("users",)}), path.read_bytes()[:9999]], 1):
            path.write_bytes(bad)
            until(lambda count=count: metric(service, "bundle_refusals_total").value >= count)
        assert serving() == new
    with Service(tmp_path, "--bundle", path) as service:
        assert (serving(), metric(service, "bundle_refused").value) == (new, 1)
        assert "refused the new bundle" in service.log.read_text()
        shutil.copy(bundle("fmlp"), path)
        until(lambda: serving() != new)
        assert metric(service, "bundle_refused").value == 0


def test_killed_at_random_it_ends_with_the_batch_forecasts(cli, tmp_path, bundle):
    rng, panel, flags = random.Random(0), simulate(Scenario(60, 20, 3600)), ("--bundle", bundle("tdanet"))
    steps = sorted(range(panel.steps), key=lambda step: step + rng.expovariate(1 / 20))
    for start in range(0, panel.steps, 40):
        service = Service(tmp_path, *flags)
        until(lambda own=service: "listening" in own.log.read_text())
        for step in steps[start : start + 40]:
            service.land(*counter_file(panel, step))
            time.sleep(rng.random() / 100)
        time.sleep(rng.random() / 4)
        service.process.kill()
        service.process.wait()
    expected = as_numbers(rows(cli("forecast", service.watched, *flags, "--on-conflict", "newest").out))
    with Service(tmp_path, *flags) as service:
        until(lambda: metric(service, "files_total", result="read").value == panel.steps)
        until(lambda: as_numbers(service.get("/forecasts")) == expected)
    assert len(expected) == 120


def test_the_alert_rules_use_metrics_that_exist(service, starter):
    used = set(re.findall(r"celltide_\w+", (DEPLOY / "alerts.yml").read_text()))
    assert used <= {sample.name for own in (service, starter) for sample in metrics(own)}
    assert metric(starter, "unusual", kpi="users", kind="silent").labels["cell"] == "c002"
