"""The real process, on loopback, with real clients."""

import json
import random
import shutil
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
from celltide_training.simulation.network import Scenario, simulate
from making import ORIGIN, as_numbers, panel_of, resealed, rows, saved, waves
from marks import needs

DEPLOY = Path(__file__).parents[3] / "deploy"
ODD = 'a"} 1\\nx{y="z'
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
        history, outputs = (
            tensor("history", "FP32", HISTORY),
            None if binary else [triton.InferRequestedOutput("forecast", False)],
        )
        found = client.infer("slotmix", [history], outputs=outputs, parameters={"origin": f"{ORIGIN}Z"})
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
            client.infer("slotmix", [tensor("history", "FP32", HISTORY[:, :5])])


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
        ({"instances": [[1] * 335]}, 400, "336"),
        ({"instances": [[1] * 336, [1]]}, 400, "equal length"),
        ({"instances": [["1"] * 336]}, 400, "only numbers"),
        ({"instances": [[True] * 336]}, 400, "only numbers"),
        ({"instances": [[10**400] * 336]}, 400, "only numbers"),
        ({"instances": [[1e300] * 336]}, 400, "beyond"),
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


def test_a_token_and_a_toml_file(tmp_path, bundle):
    token = saved(tmp_path / "token", "0123456789abcdef\n")
    config = saved(tmp_path / "c.toml", f'bundle = ["{bundle("fmlp")}"]\ntoken-file = "{token}"\n')
    with Service(tmp_path, "--config", config) as service:
        given = ({}, {"Authorization": "Bearer wrong"}, {"Authorization": "Bearer 0123456789abcdef"})
        assert [service.request("GET", "/v1/models/fmlp", **headers)[0] for headers in given] == [401, 401, 200]
    assert service.process.returncode == 0


def test_only_loopback_goes_without_a_token():
    from celltide.service.server import address_of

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


@needs("systemd-analyze")
def test_the_unit_verifies(tmp_path):
    unit = (DEPLOY / "celltide.service").read_text().replace("/opt/celltide/bin/celltide", sys.executable)
    done = subprocess.run(
        ["systemd-analyze", "verify", saved(tmp_path / "celltide.service", unit)], capture_output=True
    )
    assert (done.returncode, b"celltide" in done.stderr) == (0, False), done.stderr


def test_the_alert_rules_use_metrics_that_exist(service):
    import re

    used = set(re.findall(r"celltide_\w+", (DEPLOY / "alerts.yml").read_text()))
    assert used <= {sample.name for sample in metrics(service)}
