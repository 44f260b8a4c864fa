"""Tables in the shapes that vendors' tools and databases write. All names and values are made up."""

import gzip
import io
import json
import re
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import celltide
from celltide.data.readers.formats import text_columns
from celltide.data.writing import numbers
from making import assert_same, rows, saved

T = ["2026-03-02 00:00", "2026-03-02 01:00", "2026-03-02 02:00"]


def lines(header, *body):
    return "\n".join([header, *(line.format(time) for time in T for line in body)]) + "\n"


def each(header, *body):
    return "\n".join([header, *(line.format(time) for time, line in zip(T, body, strict=True))]) + "\n"


def book(path, sheets, percent=()):
    made = openpyxl.Workbook()
    made.remove(made.active)
    for name, table in sheets.items():
        sheet = made.create_sheet(name)
        for row in table:
            sheet.append(row)
        for letter, style in percent:
            for field in sheet[letter][1:]:
                field.number_format = style
    made.save(path)
    return path


def values(path, **flags):
    panel = celltide.read(path, **flags)
    return {
        cell: [None if value != value else value for value in row[:, 0].tolist()]
        for cell, row in zip(panel.cells, panel.values, strict=True)
    }


HOURS = ",".join(map(str, range(24)))
CASES = {
    "unreliable": (
        each("Time,Object Name,Reliability,v", "{},A,Reliable,7", "{},A,Unreliable,0", "{},A,Reliable,9"),
        {},
        {"A": [7, None, 9]},
    ),
    "suspect": (each("time,cell,Suspect Flag,v", "{},A,0,7", "{},A,1,0", "{},A,,9"), {}, {"A": [7, None, 9]}),
    "reliability as a KPI": (
        each("time,cell,Reliability", "{},A,99.5", "{},A,98", "{},A,100"),
        {},
        {"A": [99.5, 98, 100]},
    ),
    "period": (lines("time,cell,Granularity Period,v", "{},A,1800,5"), {}, {"A": [5, None, 5, None, 5]}),
    "two periods": (lines("time,cell,Period (min),v", "{},A,15,1", "{},A,60,4"), {"step": "1h"}, {"A": [4, 4, 4]}),
    "a period that numbers": (each("time,cell,Period,v", "{},A,1,7", "{},A,2,8", "{},A,3,9"), {}, {"A": [7, 8, 9]}),
    "constant cell": (lines("time,Region,Cell Name,v", "{},North,A1,5"), {}, {"A1": [5] * 3}),
    "constant labels": (
        lines("time,Vendor,Stadt,Name,v", "{},X,Ulm,A,1", "{},X,Ulm,B,2"),
        {},
        {"A": [1] * 3, "B": [2] * 3},
    ),
    "fewest labels": (
        lines("time,cell,Vendor,Band,v", "{},A,X,800,1", "{},A,X,1800,2"),
        {},
        {"A/800": [1] * 3, "A/1800": [2] * 3},
    ),
    "a label on a wide table": (lines("time,Unit,N1,N2", "{},GB,1,2"), {}, {"N1": [1] * 3, "N2": [2] * 3}),
    "wide for each counter": (
        lines("time,KPI,N1,N2", "{},vol,1,2", "{},users,3,4"),
        {"kpi": "users"},
        {"N1": [3] * 3, "N2": [4] * 3},
    ),
    "spaces": (each("time,cell,v", "{},N 1,1", "{},N\u00a01,2", "{},N \u20091,3"), {}, {"N 1": [1, 2, 3]}),
    "times across": (
        f"Report\n\nCell,KPI,{','.join(T)},Total\nA,vol,1,,3,4\nA,users,7,8,9,24\n",
        {"kpi": "vol"},
        {"A": [1, None, 3]},
    ),
    "hours across": (f"Date,Cell,{HOURS}\n2026-03-02,A,{HOURS}\n", {}, {"A": list(range(24))}),
    "a row for each counter": (
        lines("ts,cell,name,value", "{},A,pmPdcpVolDl,8", "{},A,pmRrcConn,2"),
        {"kpi": "pmPdcpVolDl/pmRrcConn"},
        {"A": [4] * 3},
    ),
    "JSON Lines": (
        "".join(
            json.dumps({"t": t, "tags": {"cell": "A"}} | ({"v": 1.125} if n else {})) + "\n" for n, t in enumerate(T)
        ),
        {},
        {"A": [None, 1.125, 1.125]},
    ),
    "a clock with a zone": (
        "date,time,cell,v\n2026-03-02,00:00Z,A,1\n2026-03-02,02:00:00+01:00,A,2\n",
        {"timezone": "Asia/Tokyo"},
        {"A": [1, 2]},
    ),
    "jitter": (
        "time,cell,v\n" + "".join(f"{1772409600 + 10 * n + n * n % 7},A,{n // 30}\n" for n in range(90)),
        {"step": "5min", "aggregate": "max"},
        {"A": [0, 1, 2]},
    ),
    "at most": (
        each("time,cell,v,up", "{},A,7,100", "{},A,1,50", "{},A,9,51"),
        {"kpi": "v", "gap_when": "up<=50"},
        {"A": [7, None, 9]},
    ),
    "the KPI itself": (each("time,cell,v", "{},A,7", "{},A,-9", "{},A,9"), {"gap_when": "v=-9"}, {"A": [7, None, 9]}),
}


@pytest.mark.parametrize("case", CASES)
def test_it_is_read_as_it_comes(tmp_path, case):
    text, flags, expected = CASES[case]
    assert values(saved(tmp_path / "t.csv", text), **flags) == expected


def test_a_remark_neither_splits_a_cell_nor_becomes_a_kpi(cli, tmp_path):
    times = [f"{time}Z" for time in np.datetime64("2026-03-02T00:00") + 60 * np.arange(2000)]
    text = "time,cell,note,v\n" + "".join(f"{time},A,{'works' * (time == times[-5])},1\n" for time in times)
    assert celltide.read(saved(tmp_path / "t.csv", text)).kpis == ("v",)
    assert "--on-conflict" in cli("convert", saved(tmp_path / "t.csv", text + f"{times[3]},A,again,2\n"), code=2).err


def test_sheets(cli, tmp_path):
    header, notes = ["time", "cell", "v"], [["Report", "Weekly"], ["Run time", "Objects"], [T[0], 12]]
    sheets = {"About": notes, "a": [header, [T[0], "A", 1], [T[1], "A", 2]], "b": [header, [T[2], "A", 3]]}
    assert values(book(tmp_path / "t.xlsx", sheets)) == {"A": [1, 2, 3]}
    assert values(tmp_path / "t.xlsx", sheet=["a"]) == {"A": [1, 2]}
    cells = {name: [["time", "traffic"], *([time, n] for time in T)] for n, name in enumerate("AB")}
    assert values(book(tmp_path / "t.xlsx", cells)) == {"A": [0] * 3, "B": [1] * 3}


@pytest.mark.parametrize(("style", "expected"), [("0%", 7), ("0.0 %", 7), ('0.00"%"', 0.07), ("0.00", 0.07)])
def test_a_percent_format_reads_as_it_is_shown(tmp_path, style, expected):
    path = book(tmp_path / "t.xlsx", {"a": [["time", "cell", "v"], *([time, "A", 0.07] for time in T)]}, [("C", style)])
    assert values(path) == {"A": [np.float32(expected)] * 3}
    assert celltide.read(path).kind == ("percent" if expected == 7 else "amount")


def test_a_wide_parquet_file_in_a_partition(tmp_path):
    (tmp_path / "site=X").mkdir()
    pd.DataFrame({"time": pd.to_datetime(T), "X1": 1, "X2": 2}).to_parquet(tmp_path / "site=X/part.parquet")
    assert values(tmp_path) == {"X1": [1] * 3, "X2": [2] * 3}


def test_a_parquet_file_past_the_memory_limit(cli, tmp_path, monkeypatch):
    pd.DataFrame({"time": T, "cell": "A", "v": 1}).to_parquet(tmp_path / "t.parquet")
    monkeypatch.setattr("celltide.data.readers.formats.parquet._memory_limit", lambda: 10)
    assert "memory limit" in cli("convert", tmp_path / "t.parquet", code=2).err


def test_mdc_and_exception_codes(tmp_path):
    def mdc(results):
        block = f"<mts>202603020015Z</mts><gp>900</gp><mt>a</mt><mt>b</mt><mv><moid>Cell=1</moid>{results}</mv>"
        return f"<mdc><md><neid><nedn>Me=N</nedn></neid><mi>{block}</mi></md></mdc>"

    panel = celltide.read(saved(tmp_path / "t.xml", mdc("<r/><r>7</r>")), kpi="b")
    assert (panel.cells, str(panel.start), panel.values.item()) == (("Me=N,Cell=1",), "2026-03-02T00:00:00", 7)
    with pytest.raises(celltide.CelltideError, match="cannot be matched"):
        celltide.read(saved(tmp_path / "t.xml", mdc("<r>7</r>")), kpi="a")
    info = '<granPeriod duration="PT900S" endTime="2026-03-02T00:15:00Z"/>'
    info += '<measType p="1">a</measType><measType p="2">b</measType>'
    for counter, expected in {"a": [np.nan, 2], "2": [1, np.nan], "": [np.nan, np.nan]}.items():
        code = f'<exceptionCode meas="{counter}">WRAPPED_VALUE</exceptionCode>'
        value = f'<measValue measObjLdn="C=1"><r p="1">1</r><r p="2">2</r>{code}</measValue>'
        path = saved(
            tmp_path / "t.xml", f"<measDataFile><measData><measInfo>{info}{value}</measInfo></measData></measDataFile>"
        )
        np.testing.assert_array_equal(celltide.read(path, kpi=["a", "b"]).values.ravel(), expected)


def test_the_tables_beside_the_data_come_in_any_form(cli, tmp_path):
    table = [["Source Cell Name", "Target Cell Name", "Attempts"], ["Nörd", "Süd", 3]]
    pd.DataFrame(table[1:], columns=table[0]).to_parquet(tmp_path / "h.parquet")
    text = saved(tmp_path / "h.csv", "\n".join(";".join(map(str, row)) for row in table).encode("cp850"))
    for words in (
        [book(tmp_path / "h.xlsx", {"notes": [["a"]], "h": table})],
        [tmp_path / "h.parquet"],
        [text, "--encoding", "cp850"],
    ):
        assert "Nörd,Süd,3" in cli("graph", "--handovers", *words).out
    config = saved(tmp_path / "c.toml", 'kpi = "Débit"'.encode("cp1252"))
    assert "Save it as UTF-8" in cli("train", text, "--config", config, "--out", tmp_path / "m", code=2).err


REFUSED = {
    "a repeated row": lines("time,cell,v", "{},A,1") + f"{T[0]},A,2\n",
    "day or month": "time,cell,v\n01/02/2026 00:00,A,1\n01/02/2026 01:00,A,2\n",
    "a decimal mark": lines("time;cell;v", "{};A;1.234"),
    "two time columns": "a,b,cell,v\n" + "".join(f"2026-01-05 {h}:00,2026-01-09 {h}:00,A,1\n" for h in (10, 11, 12)),
    "hours from 1": "date,hour,cell,v\n" + "".join(f"2026-03-02,{hour},A,1\n" for hour in range(1, 25)),
    "cells or remarks": each("time,what,v", "{},x,1", "{},y,2", "{},z,3"),
    "cells or KPIs": lines("time,load,North,South", "{},1,2,3"),
    "fast samples": "time,cell,v\n" + "".join(f"{1772409600000 + 250 * n},A,1\n" for n in range(720)),
    "wandering stamps": "time,cell,v\n" + "".join(f"{1772409600 + 10 * n + n * n % 7},A,1\n" for n in range(90)),
}


@pytest.mark.parametrize("case", [*REFUSED, "sheets"])
def test_the_flag_that_a_refusal_suggests_solves_it(cli, tmp_path, case):
    sheets = {name: [["time", "cell", name], *([time, "A", 1] for time in T)] for name in "ab"}
    path = saved(tmp_path / "t.csv", REFUSED[case]) if case in REFUSED else book(tmp_path / "t.xlsx", sheets)
    advice = re.findall(r"(--[a-z-]+) '?(\w+|\.)'?", cli("convert", path, code=2).err)
    assert rows(cli("convert", path, *advice[-1 if case == "a repeated row" else 0]).out)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("time,cell,v\n00:00,A,1\n01:00,A,2\n", "no date"),
        ("hour,cell,v\n00:00,A,1\n01:00,A,2\n", "no date"),
        ("time" + ",c" * 10**6, "200,000 columns"),
    ],
    ids=["time", "hour", "a million columns"],
)
def test_what_cannot_be_read_is_told_so(cli, tmp_path, text, said):
    assert said in cli("convert", saved(tmp_path / "t.csv", text), code=2).err


def test_warnings_and_standard_input(cli, tmp_path, monkeypatch):
    whole = lines("time,cell,v", "{},A,123.45")
    assert [":4:" in cli("convert", saved(tmp_path / "t.csv", whole[:-cut])).err for cut in (1, 3)] == [False, True]
    assert "--layout long" in cli("convert", saved(tmp_path / "t.csv", lines("Zeit,Menge,Nutzer", "{},1,2"))).err
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(whole.encode()))))
    assert [row["v"] for row in rows(cli("convert", "-").out)] == ["123.45"] * 3


NUMBERS = st.floats(width=32, allow_infinity=False).map(repr) | st.from_regex(
    r"-?[0-9]{0,18}\.?[0-9]{1,9}", fullmatch=True
)
FIELDS = (
    NUMBERS | NUMBERS | st.sampled_from(["", "-", "NIL", " 1", "1e", "+2", "1.2.3", '"3"', "inf", "5%", "0x10", "1,2"])
)
NAMES = st.sampled_from(["A", "B", "A ", '"a,b"', '"q""x"', "é", "'=1", 'x"y', ' "z"', "Total"])


@settings(max_examples=300)
@given(
    st.lists(st.tuples(st.sampled_from([*T, "Sum"]), NAMES, FIELDS), min_size=1, max_size=4),
    st.sampled_from(["\n", "\r\n"]),
    st.booleans(),
)
def test_the_cores_reader_agrees_with_the_general_one(tmp_path, table, end, ended):
    path = saved(tmp_path / "t.csv", end.join(["time,cell,v", *map(",".join, table)]) + end * ended)
    found = []
    for fast in (text_columns._read_in_core, lambda *_: None):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(text_columns, "_read_in_core", fast)
            try:
                found.append(values(path))
            except celltide.CelltideError as error:
                found.append(str(error))
    assert found[0] == found[1]


def test_a_tidy_file_takes_the_cores_reader(data, monkeypatch):
    expected = celltide.read(data, kind="level")
    monkeypatch.setattr(text_columns, "_read_in_python", None)
    assert_same(celltide.read(data), expected)


def test_numbers_are_written_as_short_as_they_read_back():
    bits = np.random.default_rng(0).integers(2**32, size=20_000, dtype=np.uint32).view(np.float32)
    given = np.r_[bits[np.isfinite(bits)], np.float32([0, 1e-4, 1e6, 1e16, 0.1, 16777216, 999999.94])]
    found = numbers(given)
    np.testing.assert_array_equal(np.array(found, np.float32), given)
    digits = [len(re.sub(r"e.*|\D", "", text).strip("0")) for text in found]
    assert sum(digits) <= 1.001 * sum(
        len(re.sub(r"e.*|\D", "", np.format_float_scientific(own)).strip("0")) for own in given
    )
    assert found[-7:] == ["0", "0.0001", "1000000", "1e+16", "0.1", "16777216", "999999.94"]
