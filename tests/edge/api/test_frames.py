"""The functions of `import celltide`, as a notebook uses them."""

import io
import json
import re
import shutil
from pathlib import Path
from zoneinfo import ZoneInfo

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import celltide
from making import SPLIT, assert_same

README = Path(__file__).parents[3] / "README.md"


@pytest.fixture
def frame(data):
    return pd.read_csv(data, parse_dates=["time"])


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_a_frame_in_and_one_of_its_kind_out(cli, data, frame, convert):
    given = convert(frame.rename(columns={"time": "ds", "cell": "unique_id", "traffic": "y"}))
    assert_same(celltide.read(given), celltide.read(data))
    found, printed = (
        celltide.forecast(given, horizon="1d", above=100),
        cli("forecast", data, "--horizon", "1d", "--above", 100).out,
    )
    assert type(found) is type(given)
    found, expected = (
        found if convert is pd.DataFrame else found.to_pandas(),
        pd.read_csv(io.StringIO(printed), parse_dates=["origin", "time"]),
    )
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)


def test_wide_frames_indexes_and_nullable_columns(data, frame):
    panel, wide = celltide.read(data), frame.pivot(index="time", columns="cell", values="traffic")
    nullable = frame.astype({"traffic": "Float32", "cell": "category"}).sample(frac=1, random_state=0)
    for given in (
        wide.tz_convert("Asia/Kolkata"),
        wide.tz_localize(None),
        frame.set_index(["cell", "time"]),
        nullable,
        panel,
    ):
        assert_same(celltide.read(given), panel)
    assert_same(celltide.read(wide.tz_convert("Asia/Tokyo").tz_localize(None), timezone="Asia/Tokyo"), panel)


def test_evaluate_gives_the_commands_json(cli, data, frame, bundle):
    printed = cli(
        "evaluate", data, "--bundle", bundle("auto"), "--since", SPLIT, "--horizon", "12h", "--every", "6h", "--json"
    ).out
    assert celltide.evaluate(
        frame, bundle("auto"), since=pd.Timestamp(SPLIT), horizon=pd.Timedelta("12h"), every=6
    ) == json.loads(printed)


@pytest.mark.parametrize(
    "call",
    [
        lambda frame: celltide.read(42),
        lambda frame: celltide.read({"a": [1]}),
        lambda frame: celltide.read(frame.iloc[:0]),
        lambda frame: celltide.read(frame.drop(columns="time")),
        lambda frame: celltide.read(frame, stepp="1h"),
        lambda frame: celltide.read(frame, step=[1]),
        lambda frame: celltide.forecast(frame, horizon=-1),
        lambda frame: celltide.forecast(frame, bundle=3),
        lambda frame: celltide.forecast(frame, above="high"),
        lambda frame: celltide.forecast(frame, coverage=80),
        lambda frame: celltide.forecast(frame, colour="red"),
        lambda frame: celltide.unusual(frame, false_alerts="few"),
        lambda frame: celltide.evaluate(frame),
        lambda frame: celltide.evaluate(frame, since=SPLIT, idle_below=5, confidence="high"),
        lambda frame: celltide.train(frame),
        lambda frame: celltide.train(frame, "m.ckpt", steps=0),
        lambda frame: celltide.train(frame, "m.ckpt", threads=0),
        lambda frame: celltide.train(frame, "m.ckpt", model=int),
        lambda frame: celltide.export("none.ckpt", "m.ctide"),
        lambda frame: celltide.tdc([["a"]]),
        lambda frame: celltide.load(step="7min"),
    ],
)
def test_bad_input_raises_our_error(frame, call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(celltide.CelltideError):
        call(frame)


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.table])
def test_a_frames_zone_sets_the_clock(frame, convert):
    local = frame.assign(time=pd.to_datetime(frame.time, utc=True).dt.tz_convert("Europe/Rome"))
    assert celltide.read(convert(local)).timezone == "Europe/Rome"
    assert celltide.read(frame, timezone=ZoneInfo("Europe/Rome")).timezone == "Europe/Rome"


def test_the_readmes_example_runs(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(data, "kpis.csv")
    names = {}
    exec(re.search(r"```python\n(.*?)```", README.read_text(), re.DOTALL)[1], names)
    assert len(names["week"]) == 12 * 168
    assert names["scores"]["model"]["nmae"] < names["scores"]["yesterday"]["nmae"]
