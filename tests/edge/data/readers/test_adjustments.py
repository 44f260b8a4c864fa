"""--exclude and --groups."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import celltide
from celltide.data.readers import read_pieces
from celltide.data.readers.assemble import assembler, store
from celltide.data.readers.options import ReadOptions
from making import assert_same, panel_of, rows, saved, steady

NAN = np.nan
PANEL = panel_of([[1, 2, 3, 4], [10, 20, 30, 40], [100, 200, 300, 400]], ["ME=1,Cell=A", "ME=1,Cell=B", "ME=2,Cell=C"])


def values(data=PANEL, **keywords):
    return celltide.read(data, **keywords).series()


@pytest.mark.parametrize(
    ("table", "gaps"),
    [
        ("start,end\n2026-01-05 01:00,2026-01-05 03:00", ["-xx-"] * 3),
        ("Start Time;End Time;why\n2026-01-05 01:59;2026-01-05 02:01;match", ["-xx-"] * 3),
        ("cell,start,end\nB,2026-01-04,2026-01-05 01:00\n,2026-01-05 03:00,", ["---x", "x--x", "---x"]),
        ('cell,start,end\n"ME=1,*",,2026-01-05T02:00+01:00', ["x---", "x---", "----"]),
        ("start,end\n05/01/2026 02:00,13/01/2026 00:00", ["--xx"] * 3),
        ("start,end\n2025-01-05,2025-01-06\n2027-01-05,2027-01-06", ["----"] * 3),
        ("cell,start,end", ["----"] * 3),
    ],
)
def test_an_excluded_span_is_a_gap(tmp_path, table, gaps):
    expected = np.where([[mark == "x" for mark in row] for row in gaps], NAN, PANEL.series())
    np.testing.assert_array_equal(values(exclude=saved(tmp_path / "works.csv", table + "\n")), expected)


@pytest.mark.parametrize(
    "table",
    [
        {"cell": "A", "start": "2026-01-05 02:00", "end": "2026-01-05 03:00"},
        {"A": ("2026-01-05 02:00", "2026-01-05 03:00")},
        {"cell": ["A"], "start (UTC)": ["2026-01-05 01:00"], "end (UTC)": ["2026-01-05 02:00"]},
        pd.DataFrame(
            {"cell": "A", "start": [pd.Timestamp("2026-01-05 01:00Z")], "end": pd.Timestamp("2026-01-05 02:00Z")}
        ),
    ],
)
def test_spans_in_memory_are_local_unless_they_say_otherwise(table):
    np.testing.assert_array_equal(values(exclude=table, timezone="Europe/Rome")[0], [1, NAN, 3, 4])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("start,end\n2026-01-05,2026-01-05", "works.csv:2: .* end is exclusive"),
        ("start,end\n2026-01-05,2026-01-06\n2026-01-07,soon", "works.csv:3: 'soon' is not a time"),
        ("cell,start,end\nA,,", "neither a start nor an end"),
        ("start date,start time,end date,end time\n2026-01-05,01:00,2026-01-06,02:00", "time of day with no date"),
        ("cell,day\nA,2026-01-05", "expected the columns start,end"),
    ],
)
def test_a_bad_table_of_spans(tmp_path, table, message):
    with pytest.raises(celltide.CelltideError, match=message):
        values(exclude=saved(tmp_path / "works.csv", table + "\n"))


def test_the_output_of_unusual_takes_a_drop_out_and_the_origin_stays(cli, tmp_path):
    panel, usual = steady()
    panel.values[0, -30:] *= 0.2
    data = saved(tmp_path / "kpis.csv", panel)
    cli("unusual", data, "--since", "2026-01-23", "--out", tmp_path / "spells.csv")
    plain = rows(cli("forecast", data, "--horizon", 24).out)
    mended = rows(cli("forecast", data, "--horizon", 24, "--exclude", tmp_path / "spells.csv").out)
    assert [row["origin"] for row in mended] == [row["origin"] for row in plain]
    total = sum(float(row["forecast"]) for row in mended if row["cell"] == "c000")
    assert total == pytest.approx(usual[:24].sum(), rel=0.1)


def test_names_that_fit_no_cell_are_reported(cli, tmp_path):
    works = saved(tmp_path / "works.csv", "cell,start,end\nTypo,2026-01-05,2026-01-06\n")
    sites = saved(tmp_path / "sites.csv", "cell,group\nA,North\nB,North\nGone,North\n")
    said = cli("convert", saved(tmp_path / "kpis.csv", PANEL), "--exclude", works, "--groups", sites).err
    assert "--exclude names cells that the data lacks, which are passed over: 'Typo'" in said
    assert "--groups names cells that the data lacks, which are passed over: 'Gone'" in said
    assert "in no group: 'ME=2,Cell=C'" in said


@pytest.mark.parametrize(
    "groups",
    [
        {"A": "North", "B": "NORTH", "C": "South"},
        {"South": ["C"], "North": ["ME=1,*", "A"]},
        pd.DataFrame({"Site": ["North", "North", "South"], "Cell Name": ["ME=1,Cell=A", "ME=1,Cell=B", "ME=2,Cell=C"]}),
    ],
)
def test_a_group_is_the_sum_of_an_amount(groups):
    expected = panel_of([[11, 22, 33, 44], [100, 200, 300, 400]], ["North", "South"])
    assert_same(celltide.read(PANEL, groups=groups), expected)


NORTH = {"North": ["A", "B"]}


def test_a_group_is_the_mean_of_a_level_and_the_ratio_of_its_sums():
    assert values(replace(PANEL, kpis=("prb_pct",)), groups=NORTH, cells="ME=1*").tolist() == [[5.5, 11, 16.5, 22]]
    terms = panel_of([[[1, 10]], [[45, 90]]], "AB", kpis=("used", "avg available"))
    assert values(terms, groups=NORTH, kpi="100*used/avg available").tolist() == [[46]]


def test_groups_come_before_the_step():
    crossing = panel_of([[9, 1], [1, 9]], "AB")
    assert values(crossing, groups=NORTH, step="2h", aggregate="max").tolist() == [[10]]


def test_a_cells_gap_or_fault_code_is_its_groups_gap(caplog):
    panel = panel_of([[1, NAN, 2**32, 4], [10, 20, 30, 40]], "AB")
    np.testing.assert_array_equal(values(panel, groups=NORTH), [[11, NAN, NAN, 44]])
    assert "costs 'North' 2 steps, and its cell 'A'" in caplog.text


def test_a_span_may_name_a_group():
    span = {"North": ("2026-01-05 01:00", "2026-01-05 02:00")}
    np.testing.assert_array_equal(values(groups=NORTH, exclude=span), [[11, NAN, 33, 44]])


def test_groups_that_fit_no_cell_are_refused():
    with pytest.raises(celltide.CelltideError, match="none of the data's cells"):
        values(groups={"X": "North"})


def test_a_group_spans_pieces_and_goes_to_one_worker(monkeypatch):
    monkeypatch.setattr(store, "SPILL_ROWS", 1)
    for module in (store, assembler):
        monkeypatch.setattr(module, "PIECE_CELLS", 2)
    groups = {"All": ["A", "B", "C"], "North": ["A", "B"], "South": ["C"]}
    totals = []
    for worker in range(2):
        (panel,) = read_pieces([PANEL], ReadOptions(groups=groups, share=(worker, 2)))
        totals += zip(panel.cells, panel.series()[:, 0].tolist(), strict=True)
    assert sorted(totals) == [("All", 111), ("North", 11), ("South", 100)]


@pytest.mark.parametrize("cells", [["North/A", "North/B", "South/A"], ["A/North", "B/North", "A/South"]])
@pytest.mark.parametrize(
    "text",
    ["cell,site\nA,North\nB,North\nA,South\n", "cell,site,group\nA,North,North\nB,North,North\nA,South,South\n"],
)
def test_short_names_are_found_within_their_sites(tmp_path, cells, text):
    panel = panel_of([[1, 2], [10, 20], [100, 200]], cells)
    assert values(panel, groups=saved(tmp_path / "sites.csv", text)).tolist() == [[11, 22], [100, 200]]


def test_an_accent_may_be_a_character_of_its_own():
    panel = panel_of([[1, 2], [10, 20]], ["Su\u0308d", "S\u00e9te"])
    assert values(panel, groups={"S\u00fcd": "Town", "Se\u0301te": "Town"}).tolist() == [[11, 22]]
