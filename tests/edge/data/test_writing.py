"""An output file is what its ending says."""

import json
import sys
from functools import partial

import numpy as np
import openpyxl
import pandas as pd
import pytest

import celltide
from celltide.data.graph import read_graph, write_graph
from celltide.data.writing import spreadsheets, write_columns, write_text, write_tidy
from making import assert_same, panel_of, saved

PANEL = panel_of([[0.1, np.nan, 3], [4, 5e12, 6], [7, 8, 9]], ["007", '=HYPERLINK("a,b")', "Zürich 1"])
FIRST_BYTES = {
    "csv": b"time,cell,",
    "txt": b"time,cell,",
    "tsv": b"time\tcell\t",
    "jsonl": b'{"time"',
    "parquet": b"PAR1",
    "PARQUET": b"PAR1",
    "xlsx": b"PK",
    "ods": b"PK",
    "tsv.gz": b"\x1f\x8b",
    "json": b"[",
    "csv.bz2": b"BZh",
    "csv.xz": b"\xfd7z",
    "zip": b"PK",
    "parquet.zip": b"PK",
    "tgz": b"\x1f\x8b",
}


@pytest.mark.parametrize("ending", FIRST_BYTES)
def test_each_ending_reads_back(tmp_path, ending):
    path = tmp_path / f"rows.{ending}"
    write_tidy(path, PANEL)
    assert path.read_bytes().startswith(FIRST_BYTES[ending])
    assert_same(celltide.read(path), PANEL)


@pytest.mark.parametrize(("ending", "read"), [("parquet", pd.read_parquet), ("feather", pd.read_feather)])
def test_a_typed_file_equals_the_functions_frame(cli, tmp_path, data, ending, read):
    cli("forecast", data, "--out", tmp_path / f"rows.{ending}")
    pd.testing.assert_frame_equal(read(tmp_path / f"rows.{ending}"), celltide.forecast(data), check_dtype=False)


def test_json_is_one_document(tmp_path):
    write_tidy(tmp_path / "rows.json", PANEL)
    rows = json.loads((tmp_path / "rows.json").read_text())
    assert rows[0] == {"time": "2026-01-05T00:00:00Z", "cell": "007", "traffic": 0.1}
    assert rows[3]["traffic"] is None


def test_a_name_stays_text_in_a_workbook(tmp_path):
    write_tidy(tmp_path / "rows.xlsx", panel_of([[0.1], [2], [3]], ["#N/A", "=1+1", "a\x01b"], kpis=["=kpi"]))
    sheet = openpyxl.load_workbook(tmp_path / "rows.xlsx").active
    texts = [(cell.value, cell.data_type) for cell in (*sheet["B"][1:], sheet["C1"])]
    assert texts == [("#N/A", "s"), ("=1+1", "s"), ("a\ufffdb", "s"), ("=kpi", "s")]
    assert sheet["C2"].value == 0.1


@pytest.mark.parametrize("ending", ["xlsx", "ods"])
def test_a_long_table_goes_on_over_several_sheets(tmp_path, monkeypatch, ending):
    monkeypatch.setattr(spreadsheets, "SHEET_ROWS", 4)
    write_tidy(tmp_path / f"rows.{ending}", PANEL)
    sheets = pd.read_excel(tmp_path / f"rows.{ending}", sheet_name=None, engine="calamine")
    assert list(map(len, sheets.values())) == [3, 3, 3]
    assert_same(celltide.read(tmp_path / f"rows.{ending}"), PANEL)


@pytest.mark.parametrize("ending", ["tsv", "jsonl", "parquet", "xlsx"])
def test_a_graph_reads_back(tmp_path, ending):
    graph = read_graph({"source": ["007", "=A"], "target": ["8", "8"], "weight": [0.5, 2], "time": ["2026-01-05"] * 2})
    write_graph(tmp_path / f"graph.{ending}", graph)
    read_back = read_graph(tmp_path / f"graph.{ending}")
    assert (read_back.cells, read_back.edges.tolist()) == (graph.cells, graph.edges.tolist())


@pytest.mark.parametrize(
    ("ending", "read"), [("parquet", pd.read_parquet), ("xlsx", partial(pd.read_excel, engine="openpyxl"))]
)
def test_a_table_with_no_rows_keeps_its_columns(tmp_path, ending, read):
    write_columns(tmp_path / f"rows.{ending}", [{"start": np.zeros(0, "datetime64[s]"), "idle": np.zeros(0)}])
    assert list(read(tmp_path / f"rows.{ending}").columns) == ["start", "idle"]


@pytest.mark.parametrize(("ending", "message"), [("xlsx", "the 'train' extra"), ("xls", "no library")])
def test_a_format_whose_library_is_missing_is_refused(cli, tmp_path, monkeypatch, ending, message):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    out = tmp_path / f"rows.{ending}"
    assert message in cli("convert", saved(tmp_path / "kpis.csv", PANEL), "--out", out, code=2).err
    assert not out.exists()


def test_a_report_is_not_written_under_a_tables_ending(tmp_path):
    with pytest.raises(celltide.CelltideError, match="this result is a report"):
        write_text(tmp_path / "scores.parquet", "text")
