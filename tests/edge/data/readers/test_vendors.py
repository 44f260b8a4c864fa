"""Vendors' spellings and shapes, in KPI files and in the tables beside them."""

import json

import numpy as np
import openpyxl
import pytest

import celltide
from making import START, rows, saved

DAY, HOURS = "2026-01-05", ["2026-01-05 00:00", "2026-01-05 01:00", "2026-01-05 02:00"]


@pytest.fixture
def file(tmp_path):
    return lambda *lines, name="t.csv": saved(tmp_path / name, "".join(f"{line}\n" for line in lines))


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [
        ("ROWSTATUS", "LOADED", "SUSPECTED"),
        ("Suspect Interval Flag", "0", "1"),
        ("Integrity", "100%", "25%"),
        ("Reliability,Suspect", "Reliable,false", "Unreliable,false"),
    ],
)
def test_a_row_that_the_file_distrusts_is_a_gap(file, header, good, bad):
    lines = (f"{time},A,{mark},7" for time, mark in zip(HOURS, (good, bad, good), strict=True))
    np.testing.assert_array_equal(celltide.read(file(f"time,cell,{header},dl", *lines)).series(), [[7, np.nan, 7]])


@pytest.mark.parametrize(
    ("name", "value"), [("PERIOD_DURATION", 15), ("周期(分钟)", 15), ("Query Granularity", "15 Minutes")]
)
def test_a_period_column_gives_the_step(file, name, value):
    panel = celltide.read(file(f"time,cell,{name},dl", *(f"{time},A,{value},7" for time in HOURS)))
    assert (panel.period, panel.kpis) == (900, ("dl",))


@pytest.mark.parametrize("form", ["Hour {}", "{}h", "H{:02}"])
def test_hours_as_columns(file, form):
    panel = celltide.read(file("Date,Cell," + ",".join(map(form.format, range(24))), f"{DAY},A" + ",5" * 24))
    assert (panel.first, panel.period, panel.series().tolist()) == (START, 3600, [[5] * 24])


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time,cell,counter_id,counter_name,counter_value", "{time},A,{value},{name},{value}"),
        ("time,cell,counter,value,samples", "{time},A,{name},{value},4"),
        (
            ",result,table,_start,_time,_value,_field,_measurement,cell",
            ",,{value},2026-01-01 00:00,{time},{value},{name},ue,A",
        ),
    ],
)
def test_a_row_for_each_counter(file, header, row):
    lines = (row.format(time=time, name=name, value=value) for time in HOURS for name, value in (("dl", 1), ("ul", 2)))
    panel = celltide.read(file(header, *lines))
    assert (panel.cells, panel.kpis, panel.values.tolist()) == (("A",), ("dl", "ul"), [[[1, 2]] * 3])


def test_a_constant_label_does_not_make_places_into_kpis(file, caplog):
    assert celltide.read(file("time,Unit,Milano,Roma", *(f"{t},GB,1,2" for t in HOURS))).cells == ("Milano", "Roma")
    assert "layout=" in caplog.text


def test_a_label_that_one_file_needs_is_asked_of_all(file):
    both = file("time,cell,Layer,dl", *(f"{time},A,{layer},1" for time in HOURS for layer in ("L8", "L18")))
    files = [both, file("time,cell,Layer,dl", f"{DAY} 03:00,A,L8,1", name="u.csv")]
    with pytest.raises(celltide.CelltideError, match="cell_column='cell,Layer'"):
        celltide.read(files)
    assert celltide.read(files, cell_column="cell,Layer").cells == ("A/L18", "A/L8")


def test_a_sample_that_stands_twice_counts_once(file):
    lines = [f"{START * 1000 + 250 * at},A,1" for at in range(480)]
    assert celltide.read(file("time,cell,bytes", *lines, *lines[:99]), step="1min").series().tolist() == [[240, 240]]
    corrected = file("time,cell,bytes", *lines, lines[0] + "1")
    with pytest.raises(celltide.CelltideError, match='on_conflict="newest"'):
        celltide.read(corrected, step="1min")
    assert celltide.read(corrected, step="1min", on_conflict="newest").series().tolist() == [[250, 240]]


def test_a_list_of_objects_in_json_lines(file):
    lines = (json.dumps({"time": t, "list": [{"box": {"cell": c, "dl": 3}} for c in "AB"]}) for t in HOURS)
    assert celltide.read(file(*lines, name="t.jsonl")).series().tolist() == [[3] * 3] * 2


def test_no_sheet_of_data_is_lost(tmp_path):
    def read(*sheets):
        book = openpyxl.Workbook(write_only=True)
        for lines in sheets:
            sheet = book.create_sheet()
            for line in lines:
                sheet.append(line)
        book.save(tmp_path / "t.xlsx")
        return celltide.read(tmp_path / "t.xlsx").series().tolist()

    head = ["time", "cell", "dl"]
    first, log = [head, *([time, "A", 1] for time in HOURS[:2])], [["time", "rows"], *([time, 9] for time in HOURS)]
    assert read(first, [head], log, [[*head, "Remark"], [HOURS[2], "A", 2, "late"]]) == [[1, 1, 2]]
    with pytest.raises(celltide.CelltideError, match=r"dl has no unit in .* and B in"):
        read(first, [head, [HOURS[2], "A", "12 MB"]])


@pytest.mark.parametrize(
    ("header", "stamp"),
    [
        ("Start Date,Start Time", f"{DAY},08:01:00"),
        ("DATE_ID,HOUR_ID", f"{DAY},8"),
        ("Time (UTC+02:00)", f"{DAY} 10:01"),
    ],
)
def test_a_side_table_has_its_times_and_cells_as_the_data_does(cli, file, header, stamp):
    log = file(f"{header},eNodeB ID,Cell ID,IMSI", f"{stamp},100,1,5", f"{stamp},200,1,6")
    found = [(row["time"], row["cell"]) for row in rows(cli("events", log, "--step", "1h").out)]
    assert found == [(f"{DAY}T08:00:00Z", cell) for cell in ("100/1", "200/1")]


@pytest.mark.parametrize(
    "header",
    ["Local Cell Name,Target Cell Name,L.HHO.NCell.ExecAttOut", "Source LNCEL name,Target LNCEL name,HO Attempts"],
)
def test_handovers_keep_their_counts(cli, file, header):
    assert "A,B,500\nA,C,2\n" in cli("graph", "--handovers", file(header, "A,B,500", "A,C,2")).out
