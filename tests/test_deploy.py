"""The unit and the alert rules, by the tools that will load them."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from making import saved
from marks import needs

DEPLOY = Path(__file__).parents[1] / "deploy"
# Each rule's series on a box that is well, at a step of six hours, and then their values on boxes that are not.
CASES = {
    "CelltideDown": ({'up{job="celltide"}': 1}, [0]),
    "CelltideDataIsOld": ({"celltide_data_age_seconds": 23_000, "celltide_step_seconds": 21_600}, [44_000, 21_600]),
    "CelltideHasNoData": ({"celltide_has_data": 1}, [0]),
    "CelltideIsFailing": ({"celltide_failing": 0}, [1]),
    "CelltideStateWasDamaged": ({"celltide_damaged_states": 0}, [1]),
    "CelltideRefusesFiles": ({'celltide_files_total{result="refused"}': 9}, ["9+1"]),
    "CelltideRefusesPosts": ({'celltide_request_seconds_count{route="/write",status="400"}': 9}, ["9+1"]),
    "CelltideRefusedABundle": ({"celltide_bundle_refused": 0}, [1]),
    "CelltideCellsAreStale": ({'celltide_cells{state="stale"}': 1, 'celltide_cells{state="fresh"}': 50}, [9, 42]),
    "CelltideModelIsStale": (
        {
            'celltide_running_nmae{method="model"}': 0.3,
            'celltide_running_nmae{method="last_value"}': 0.8,
            'celltide_running_nmae{method="weeks_median"}': 0.29,
        },
        [0.5, 0.4, 0.6],
        [0.35, 0.8, 0.29],
        [0.9, 0.8, 0.29],
    ),
    "CelltideBandDoesNotHold": (
        {"celltide_band_coverage": 0.7, "celltide_band_stated_coverage": 0.8},
        [0.6, 0.8],
        [0.88, 0.95],
    ),
    "CelltideCongestionAhead": ({'celltide_chance{cell="A"}': 0.5}, [0.9]),
    "CelltideCongestionThisWeek": (
        {
            'celltide_congestion_chance{instance="a",cell="A"}': 0.7,
            'celltide_above_is_set{instance="a"}': 1,
            'celltide_congestion_chance{instance="b",cell="B"}': 0.9,
            'celltide_above_is_set{instance="b"}': 0,
        },
        [0.9, 1, 0.9, 0],
    ),
    "CelltideCellIsUnusual": ({'celltide_unusual{kind="surge"}': 1, 'celltide_unusual{kind="drop"}': "_"}, [1, 1]),
    "CelltideNoCellMaySleep": ({'celltide_idle{cell="A"}': 0, 'celltide_idle{cell="B"}': 1}, [0, 0]),
}


@needs("promtool")
def test_each_alert_fires_when_it_should_and_not_before(tmp_path):
    assert set(re.findall(r"alert: (\w+)", (DEPLOY / "alerts.yml").read_text())) == set(CASES)
    tests = [
        {
            "interval": "5m",
            "input_series": [
                {"series": series, "values": f"{value}x600"} for series, value in zip(well, values, strict=True)
            ],
            "promql_expr_test": [
                {
                    "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
                    "eval_time": "30h",
                    "exp_samples": [{"labels": f'{{alertname="{name}"}}', "value": 1}] if values in ill else [],
                }
            ],
        }
        for name, (well, *ill) in CASES.items()
        for values in (well.values(), *ill)
    ]
    plan = {"rule_files": [str(DEPLOY / "alerts.yml")], "evaluation_interval": "5m", "tests": tests}
    done = subprocess.run(
        ["promtool", "test", "rules", saved(tmp_path / "t.yml", json.dumps(plan))], capture_output=True
    )
    assert done.returncode == 0, (done.stdout + done.stderr).decode()


def test_the_unit_can_read_a_drop_folder_in_a_home():
    assert re.findall(r"^ProtectHome=(.*)", (DEPLOY / "celltide.service").read_text(), re.M) == ["read-only"]


@needs("systemd-analyze")
@pytest.mark.parametrize("gpu", [False, True])
def test_the_unit_verifies_and_only_the_drop_in_opens_the_devices(tmp_path, gpu):
    text = (DEPLOY / "celltide.service").read_text().replace("/opt/celltide/bin/celltide", sys.executable)
    unit = saved(tmp_path / "celltide.service", text)
    if gpu:
        (tmp_path / "celltide.service.d").mkdir()
        shutil.copy(DEPLOY / "gpu.conf", tmp_path / "celltide.service.d")
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True)
    assert (done.returncode, b"celltide" in done.stderr) == (0, False), done.stderr
    words = "systemd-analyze", "security", "--offline=true", "--json=short", unit
    found = {own["json_field"]: own["set"] for own in json.loads(subprocess.run(words, capture_output=True).stdout)}
    assert [found[name] for name in ("PrivateDevices", "ProtectClock", "SupplementaryGroups")] == [not gpu] * 3
