import json

import numpy as np
import pytest

from making import panel_of, rows, saved

NOISE = [0.01, 3, 0.3] * 4


@pytest.fixture
def network():
    rng = np.random.default_rng(0)
    values = (
        20 + np.sin(np.arange(400) / 9)[:, None] + np.array(NOISE)[:, None, None] * rng.standard_normal((12, 400, 2))
    )
    values[-1, 5:, 1] = np.nan
    return panel_of(values, kpis=("traffic", "users"))


def labels(text):
    return list({row["cell"]: row["cluster"] for row in rows(text)}.values())


def test_clusters_run_from_calm_to_volatile_and_label_cells_on_the_box(cli, network, tmp_path):
    data, centres, expected = saved(tmp_path / "t.csv", network), tmp_path / "c.json", [*"021021021", "0", "2", ""]
    outcome = cli("cluster", data, "--centres", centres, "--hours", "7-20")
    assert labels(outcome.out) == expected
    assert "'c011'" in outcome.err
    assert labels(cli("tdc", data, "--clusters", centres).out) == expected
    assert "--hours" in cli("tdc", data, "--clusters", centres, "--hours", "1-2", code=2).err
    assert "'users'" in cli("tdc", data, "--clusters", centres, "--kpi", "traffic", code=2).err
    assert "not cluster centres" in cli("tdc", data, "--clusters", data, code=2).err


def test_features_from_many_boxes_cluster_like_the_data(cli, network, tmp_path):
    data = saved(tmp_path / "t.csv", network)
    (boxes := tmp_path / "boxes").mkdir()
    for name, pattern in {"one.csv": "c00[0-4]", "two.csv": "c0??"}.items():
        cli("tdc", data, "--cells", pattern, "--out", boxes / name)
    saved(boxes / "two.csv", (boxes / "two.csv").read_text().replace("traffic", "TRAFFIC"))
    found = json.loads(cli("cluster", boxes, "--json").out)
    assert found == json.loads(cli("cluster", data, "--json").out)
    assert found["silhouette"] > 0.7
    assert "Lower -k" in cli("cluster", boxes, "-k", 20, code=2).err
