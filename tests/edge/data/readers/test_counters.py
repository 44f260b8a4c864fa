import gzip
import json
import re
from pathlib import Path

import numpy as np
import pytest

import celltide
from celltide.data.readers.formats.performance_xml import Parser
from counter_files import counter_xml
from making import START, assert_same, panel_of, saved

NAN = np.nan
SAMPLES = Path(__file__).parents[5] / "shared/data/counters"


@pytest.fixture
def read(tmp_path):
    def from_texts(*texts, **options):
        return celltide.read([saved(tmp_path / f"{n}.xml", text) for n, text in enumerate(texts)], **options)

    return from_texts


def xml(counters, results, step=0, **more):
    return counter_xml("32435-p", START + 900 * step, counters, results, **more)


def test_suspect_nil_and_blank_are_gaps(read):
    results = {"a": ["1"], "b": ["NIL"], "c": [""], "d": ["4"], "e": ["0"]}
    assert_same(
        read(xml(["vol"], results, suspect="d"), kpi="vol"), panel_of([[1], [NAN], [NAN], [NAN], [0]], "abcde", 900)
    )


def test_down_time_and_gap_when_make_gaps(read):
    results = {"a": ["0", "900", "0"], "b": ["5", "30", "0"], "c": ["0", "0", "600"]}
    text = xml(["vol", "pmCellDowntimeMan", "asleep"], results)
    np.testing.assert_array_equal(read(text, kpi="vol").values.ravel(), [NAN, 5, 0])
    np.testing.assert_array_equal(read(text, kpi="vol", gap_when="asleep").values.ravel(), [NAN, 5, NAN])


def test_names_are_unique_across_nodes_and_only_reporting_objects_are_cells(read):
    files = [xml(["vol", "temp"], {"Cell=1": ["1", None], "Board=1": [None, "40"]}, node=f"ME={n}") for n in "AB"]
    assert read(*files, kpi="vol").cells == ("ME=A,Cell=1", "ME=B,Cell=1")
    assert read(*files, kpi="vol", cells="*=B,*").cells == ("ME=B,Cell=1",)


def test_the_grid_comes_from_the_chosen_counter_alone(read):
    hourly = [
        counter_xml("28532-p", START + 3600 * n, ["vol"], {"a": [str(n)]}, 3600, offset="+05:30") for n in range(3)
    ]
    panel = read(*hourly, xml(["other"], {"a": ["1"]}, step=99), kpi="vol")
    assert_same(panel, panel_of([[0, 1, 2]], "a", 3600, START - 19800))


def test_a_late_stamp_snaps_to_the_grid(read):
    assert read(counter_xml("32435-list", START + 30, ["vol"], {"a": ["1"]}), kpi="vol").first == START


def test_sums_and_ratios(read):
    text = xml(["dl", "ul", "all"], {"a": ["1", "2", "12"], "b": ["0", "0", "0"]})
    np.testing.assert_array_equal(read(text, kpi=["dl+ul", "100*(dl+ul)/all"]).values[:, 0], [[3, 25], [0, NAN]])


def test_inspect_lists_counters_and_a_wrong_name_gets_the_nearest(cli, tmp_path):
    names = [f"pmCounter{n}" for n in range(20)] + ["pmPdcpVolDlDrb"]
    path = saved(tmp_path / "a.xml", xml([*names, "pmSpread"], {"a": ["1"] * 21 + ["1,2,3"]}))
    facts = json.loads(cli("inspect", path, "--json").out)
    assert (facts["counters"], facts["distributions"]) == (sorted(names), ["pmSpread"])
    assert "nearest are 'pmPdcpVolDlDrb'" in cli("convert", path, "--kpi", "pmPdcpVolDl", code=2).err
    assert "distribution" in cli("convert", path, "--kpi", "pmSpread", code=2).err


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ('<!DOCTYPE a [<!ENTITY x "y">]><measCollecFile>&x;</measCollecFile>', "entit"),
        ("<measCollecFile>" + "<a>" * 5000, "nest"),
        (xml(["vol"], {"a": ["1"]})[:-30], "0.xml"),
        (xml(["vol"], {}), "empty"),
        ("<html></html>", "html"),
    ],
    ids=["entity", "nesting", "cut", "empty", "other"],
)
def test_refusals(read, text, named):
    with pytest.raises(celltide.CelltideError, match=f"(?i){named}"):
        read(text)


def test_a_dtd_is_not_read(read, tmp_path):
    dtd = saved(tmp_path / "broken.dtd", "<!this would not parse")
    text = xml(["vol"], {"a": ["1"]}).replace("\n", f'<!DOCTYPE measCollecFile SYSTEM "{dtd}">', 1)
    assert read(text).values.ravel().tolist() == [1]


def test_simulated_counter_files_read_like_their_csv(cli, tmp_path):
    for name, kind in (("t.csv", "csv"), ("folder", "3gpp"), ("parts", "parquet")):
        cli("simulate", "--out", tmp_path / name, "--format", kind, "--cells", 30, "--days", 2)
        assert_same(celltide.read(tmp_path / name), celltide.read(tmp_path / "t.csv"))


@pytest.mark.skipif(not SAMPLES.is_dir(), reason="the O-RAN golden pair is not at hand")
def test_the_golden_pair_agrees_at_the_parser():
    golden = json.loads(gzip.decompress((SAMPLES / "golden-32435.json.gz").read_bytes()))
    expected = [
        (value["measObjInstId"], info["measTypes"]["sMeasTypesList"][result["p"] - 1], result["sValue"].strip())
        for info in golden["event"]["perf3gppFields"]["measDataCollection"]["measInfoList"]
        for value in info["measValuesList"]
        for result in value["measResults"]
    ]
    measurements = []
    Parser(SAMPLES / "golden-32435.xml.gz", lambda name: True, measurements.append).parse()
    found = [(own.cell, name, text) for own in measurements for name, text in own.results]
    assert len(found) == 2667
    for (cell, *result), (name, *golden_result) in zip(found, expected, strict=True):
        assert cell.endswith(name)
        assert result == golden_result


def with_duration(duration):
    return re.sub(r'duration="\w+"', f'duration="{duration}"', xml(["vol"], {"a": ["7"]}))


@pytest.mark.parametrize(
    ("duration", "seconds"),
    [
        ("P0Y0M0DT0H15M0.000S", 900),
        ("P0DT900.0S", 900),
        ("PT0.25H", 900),
        ("PT7,5M", 450),
        ("P0Y0M1D", 86400),
        ("P1W", 604800),
    ],
)
def test_any_valid_duration(read, duration, seconds):
    panel = read(with_duration(duration), kpi="vol")
    assert (panel.period, panel.values.ravel().tolist()) == (seconds, [7])


@pytest.mark.parametrize(
    ("duration", "message"),
    [("P15M", "counts months"), ("PT0.5S", "whole seconds"), ("PT0S", "not a duration"), ("-PT15M", "not a duration")],
)
def test_a_duration_that_is_no_step(read, duration, message):
    with pytest.raises(celltide.CelltideError, match=message):
        read(with_duration(duration), kpi="vol")
