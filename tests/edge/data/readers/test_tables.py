import gzip
import json
import os

import numpy as np
import openpyxl
import pytest

import celltide
from celltide.data.readers import read_pieces
from celltide.data.readers.assemble import store
from celltide.data.readers.options import ReadOptions
from celltide_training.simulation.files import write_parquet_folder
from making import START, assert_same, panel_of, rows, saved, waves

HEAD = "time,cell,traffic\n"
T = ["2026-01-05T00:00:00Z", "2026-01-05T00:15:00Z", "2026-01-05T00:30:00Z", "2026-01-05T00:45:00Z"]
NAN = np.nan


@pytest.fixture
def read(tmp_path):
    return lambda text, **options: celltide.read(saved(tmp_path / "kpis.csv", text), **options)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("", "empty"),
        (HEAD, "no rows"),
        ("cell,traffic\nA,1\nA,2\n", "--time-column"),
        (f"{HEAD}{T[0]},A,1\n{T[1]},A,12 apples\n{T[2]},A,3\n{T[3]},A,3\n", "kpis.csv:3"),
        (f"{HEAD}{T[0]},A,1\n{T[1]},A,2\n{T[0]},A,5\n", "appears twice for cell A"),
        (f"{HEAD}{T[0]},A,1\n{T[1]},A,2,7\n", "kpis.csv:3"),
        (f"{HEAD}{T[0]},A,1\n{T[1]},A,2\n{T[2]},A,2\n1970-01-01T00:00:00Z,A,5\n", "stray stamp"),
        (f"{HEAD}01/02/2026 10:00,A,1\n01/02/2026 11:00,A,2\n", "--date-order"),
        (f"{HEAD}13/02/2026 10:00,A,1\n02/13/2026 11:00,A,2\n", "kpis.csv"),
        (HEAD + "x" * (17 << 20), "longer than"),
        (gzip.compress(HEAD.encode() + (b" " * 99_999 + b"\n") * 640), "times its size"),
        (gzip.compress(f"{HEAD}{T[0]},A,1\n".encode())[:-9], "cut short"),
        (bytes(range(256)) * 9, "binary"),
    ],
    ids=lambda value: value if len(value) < 20 else "",
)
def test_a_fault_is_named(cli, tmp_path, text, named):
    outcome = cli("convert", saved(tmp_path / "kpis.csv", text), code=2)
    assert named in outcome.err
    assert not outcome.out


def test_a_missing_row_is_a_gap_and_an_equal_duplicate_merges(read):
    panel = read(f"{HEAD}{T[3]},A,4\n{T[0]},A,0\n{T[1]},A,2\n{T[1]},A,2\n")
    assert_same(panel, panel_of([[0, 2, NAN, 4]], ["A"], 900))


def test_day_and_month_come_from_the_whole_column(read):
    text = HEAD + "".join(f"{day:02}/01/2026 00:00,A,{day}\n" for day in range(5, 15))
    assert (read(text).first, read(text).period) == (START, 86400)
    assert read(f"{HEAD}01/05/2026 00:00,A,1\n01/05/2026 01:00,A,2\n", date_order="mdy").first == START


def test_one_cell_is_named_after_its_file(read):
    assert read(f"Time,Volume\n{T[0]},1\n{T[1]},2\n").cells == ("kpis",)


def test_a_key_of_several_columns(read):
    text = "Base station,Sector,Timestamp,4G data volume DL\n"
    panel = read(
        text + "".join(f"{site},{sector},{time},{sector}\n" for site in "AB" for sector in (1, 2) for time in T)
    )
    assert len(panel.cells) == 4
    assert panel.values[:, 0, 0].tolist() == [1, 2, 1, 2]


def test_a_complete_stamp_wins_over_partial_ones(cli, tmp_path):
    text = "Date,Hour,Timestamp,Cell,Traffic\n" + "".join(f"2026-01-05,0,{time},A,1\n" for time in T)
    facts = json.loads(cli("inspect", saved(tmp_path / "kpis.csv", text), "--json").out)
    assert (facts["step"], list(facts["kpis"])) == ("15min", ["Traffic"])


def test_telecom_italia_rows_are_summed_over_countries(read):
    lines = [
        f"1\t{1000 * (START + 600 * step)}\t{country}\t1\t\t2\t\t{country + step}"
        for step in (0, 1)
        for country in (0, 39)
    ]
    assert_same(read("\n".join(lines), kpi="internet"), panel_of([[39, 41]], ["1"], 600))


def test_a_ratio_is_resampled_before_it_is_divided(read):
    text = "time,cell,used,free\n" + "".join(
        f"{t},A,{u},{f}\n" for t, u, f in zip(T, (1, 1, 1, 7), (1, 2, 3, 4), strict=True)
    )
    assert read(text, kpi="used/(used+free)", step="1h").values.ravel().tolist() == [0.5]


@pytest.mark.parametrize(("aggregate", "expected"), [("sum", 3), ("mean", 1.5)])
def test_a_partly_measured_interval_is_a_gap(tmp_path, aggregate, expected):
    path = saved(tmp_path / "t.csv", panel_of([[1, 2, NAN, 4, 1, 2, 9]], period=900))
    assert_same(
        celltide.read(path, step="30min", aggregate=aggregate), panel_of([[expected, NAN, expected]], period=1800)
    )


@pytest.mark.parametrize(("day", "hours"), [("03-29", [0, 1, 3, 4]), ("10-25", [0, 1, 2, 2, 3])])
def test_a_clock_change_loses_no_row(read, day, hours):
    text = HEAD + "".join(f"2026-{day} {hour:02}:00,A,{value}\n" for value, hour in enumerate(hours))
    assert read(text, timezone="Europe/Rome").values.ravel().tolist() == list(range(len(hours)))


def test_a_repeated_hour_asks_for_the_time_zone(read):
    with pytest.raises(celltide.CelltideError, match="timezone="):
        read(HEAD + "".join(f"2026-10-25 0{hour}:00,A,{value}\n" for value, hour in enumerate([1, 2, 2, 3])))


def test_overlapping_files(cli, tmp_path):
    newer, older = (
        saved(tmp_path / name, panel_of([values])) for name, values in (("a.csv", [1, 5, NAN]), ("b.csv", [1, 2, 3]))
    )
    os.utime(older, (0, 0))
    assert str(older) in cli("convert", newer, older, code=2).err
    assert [row["traffic"] for row in rows(cli("convert", tmp_path, "--on-conflict", "newest").out)] == ["1", "5", "3"]


def test_a_broken_file_in_a_folder_is_named(cli, tmp_path):
    saved(tmp_path / "good.csv", panel_of([[1, 2, 3]]))
    saved(tmp_path / "bad.xml", "<measCollecFile><measData>")
    assert "--skip-bad" in cli("convert", tmp_path, code=2).err
    outcome = cli("convert", tmp_path, "--skip-bad")
    assert "bad.xml" in outcome.err
    assert len(rows(outcome.out)) == 3


def test_a_formula_stays_text(cli, tmp_path):
    path = saved(tmp_path / "t.csv", f"{HEAD}{T[0]},=cmd(),1\n{T[1]},=cmd(),2\n")
    assert rows(cli("convert", path).out)[0]["cell"] == "'=cmd()"


def test_a_failed_command_leaves_the_old_output(cli, tmp_path):
    out = saved(tmp_path / "out.csv", "old")
    cli("convert", saved(tmp_path / "t.csv", HEAD), "--out", out, code=2)
    assert out.read_text() == "old"


def test_a_large_folder_comes_in_pieces_with_the_same_values(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "SPILL_ROWS", 1000)
    whole = panel_of(waves(5000, 12), [f"c{index:04}" for index in range(5000)])
    write_parquet_folder(tmp_path / "parts", (whole.with_cells(whole.cells[at::3]) for at in range(3)))
    pieces = list(read_pieces([tmp_path / "parts"], ReadOptions()))
    assert len(pieces) > 1
    assert sorted(cell for piece in pieces for cell in piece.cells) == list(whole.cells)
    for piece in pieces:
        assert_same(piece, whole.with_cells(piece.cells))


def table(header, *lines):
    return "\n".join([header, *lines]) + "\n"


ONE, TWO = "2026-01-05 00:00", "2026-01-05 01:00"
SHAPES = {
    "lettered cells": (
        table("time,Cell A,Cell B", f"{ONE},1.5,3", f"{TWO},2,4"),
        {"Cell A": [1.5, 2], "Cell B": [3, 4]},
    ),
    "places": (
        table("time,Airport,Station,All", f"{ONE},1,3,4", f"{TWO},2,4,6"),
        {"Airport": [1, 2], "Station": [3, 4]},
    ),
    "row numbers": (table("id,time,dl", f"1,{ONE},1", f"2,{TWO},2"), {"kpis": [1, 2]}),
    "dated totals": (table("time,cell,dl", f"{ONE},Total,9", f"{ONE},A,1", f"{TWO},A,2"), {"A": [1, 2]}),
    "subtotals": (table("time,cell,dl", f"{ONE},A,1", f"{ONE} Total,,1", f"{TWO},A,2", ",A Total,3"), {"A": [1, 2]}),
    "a KPI called Data": (table("time,cell,Data (GB)", f"{ONE},A,5", f"{TWO},A,12.5"), {"A": [5, 12.5]}),
    "a blank site": (table("time,site,cell,dl", f"{ONE},S,AAA1,1", f"{TWO},,AAA1,2"), {"AAA1": [1, 2]}),
    "ends": (table("Collection End Time,cell,dl", f"{TWO},A,1", "2026-01-05 02:00,A,2"), {"A": [1, 2]}),
    "a zone in the header": (table("Time (UTC+01:00),cell,dl", f"{TWO},A,1", "2026-01-05 02:00,A,2"), {"A": [1, 2]}),
    "counter ids": (table("time;cell;dl", ";;LTE_5212A", f"{ONE};A;1", f"{TWO};A;2"), {"A": [1, 2]}),
    "huawei": (
        table(
            "No.,Start Time,Period (min),Cell Name,Integrity,dl", f"1,{ONE} DST,60,A,100%,1", f"2,{TWO} DST,60,A,100%,2"
        ),
        {"A": [1, 2]},
    ),
    "ericsson": (
        table("DATE_ID,HOUR_ID,MIN_ID,ERBS,EUtranCellFDD,dl", "2026-01-05,0,0,S,1,1", "2026-01-05,1,0,S,1,2"),
        {"S/1": [1, 2]},
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_what_reporting_tools_write(read, shape):
    text, expected = SHAPES[shape]
    assert_same(read(text), panel_of(list(expected.values()), expected))


def test_min_beside_max_is_a_kpi_and_a_unit_s_slash_divides_nothing(read):
    text = table("date,hour,cell,min,max", "2026-01-05,0,A,5,6", "2026-01-05,1,A,5,6")
    assert (read(text).first, read(text).kpis) == (START, ("min", "max"))
    text = table("time,cell,DL (Mbit/s),UL (Mbit/s)", f"{ONE},A,1,2")
    assert read(text, kpi="DL (Mbit/s)+UL (Mbit/s)").values.ravel().tolist() == [3]


def test_what_could_be_misread_is_refused_or_named(read, cli, tmp_path):
    for text, options, named in (
        (table("time,UL001A,DL002B", f"{ONE},1,2"), {}, "layout="),
        (table("time,A17,B18", f"{ONE},1,2"), {"kpi": "dl/ul"}, "no sum or ratio"),
        (table("time,cell,dl", "2601050000,A,1", "2601050100,A,2"), {}, "2601050000"),
    ):
        with pytest.raises(celltide.CelltideError, match=named):
            read(text, **options)
    one = saved(tmp_path / "1.csv", table("time,enb,cell,dl", f"{ONE},S1,L1800_1,1"))
    two = saved(tmp_path / "2.csv", table("time,enb,cell,dl", f"{TWO},S1,L1800_1,1", f"{TWO},S2,L1800_1,1"))
    assert "--cell-column 'enb,cell'" in cli("convert", one, two, code=2).err
    mixed = saved(tmp_path / "t.csv", panel_of([np.ones(80), np.tile([4, NAN, NAN, NAN], 20)], period=900))
    assert "'c001' seem to report traffic at a longer step" in cli("convert", mixed).err


def test_days_across_a_clock_change(read):
    text = table("date,cell,dl", *(f"2026-03-{day},A,{day}" for day in range(27, 32)))
    assert read(text, timezone="Europe/Rome").values.ravel().tolist() == [27, 28, 29, 30, 31]


def test_a_workbook_with_merged_cell_names(tmp_path):
    book = openpyxl.Workbook()
    for row in (["cell", "time", "dl"], [101.1, ONE, 1.234], [None, TWO, 2]):
        book.active.append(row)
    book.active.merge_cells("A2:A3")
    book.save(tmp_path / "t.xlsx")
    assert_same(celltide.read(tmp_path / "t.xlsx"), panel_of([[1.234, 2]], ["101.1"]))


@pytest.mark.parametrize("odd", ["", "\n", f'{ONE},"B",1\n', f"{ONE},B,1\r"])
def test_a_fault_far_down_names_its_line(read, odd):
    good = f"{ONE},A,1\n" * 9000
    line = 18_002 + len(odd.splitlines())
    with pytest.raises(celltide.CelltideError, match=f"kpis.csv:{line}: this row has 2 fields"):
        read(f"{HEAD}{good}{odd}{good}{ONE},A\n{ONE},A,1,1\n{good}")
