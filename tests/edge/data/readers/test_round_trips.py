"""A Panel, written in each form, reads back the same."""

import csv
import gzip
import io
import tempfile
from datetime import datetime, timezone
from pathlib import Path

import numpy as np
import openpyxl
from hypothesis import given
from hypothesis import strategies as st

import celltide
from celltide.data.writing import numbers
from celltide_training.simulation.files import write_parquet
from counter_files import FORMS, counter_xml
from making import assert_same, panel_of, saved

NAMES = ["007", "7", "A17", "Zürich 1", "a,b", 'q"x', "=1+1", "-5", "@x", "<b>", "NA"]
MARCH_14 = 1_773_446_400  # past the twelfth, so that day and month can be told apart


@st.composite
def panels(draw, names=tuple(NAMES), kpis=("traffic", "users")):
    cells = sorted(draw(st.lists(st.sampled_from(names), min_size=2, max_size=4, unique=True)))
    kpis, rng = kpis[: draw(st.integers(1, len(kpis)))], np.random.default_rng(draw(st.integers(0, 999)))
    values = (rng.random((len(cells), draw(st.integers(3, 30)), len(kpis))) * draw(st.sampled_from([9, 1e5]))).round(2)
    values[:, 2:-1][rng.random(values[:, 2:-1].shape) < 0.2] = np.nan
    return panel_of(values, cells, draw(st.sampled_from([300, 900, 3600])), MARCH_14, kpis)


def read_back(write, name="table.csv", **options):
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder, name))
        return celltide.read(Path(folder, name), **options)


def moments(panel):
    return [datetime.fromtimestamp(time, timezone.utc) for time in panel.seconds.tolist()]


@given(panels(), st.sampled_from(["t.csv", "t.csv.gz"]))
def test_tidy_csv(panel, name):
    assert_same(read_back(lambda path: saved(path, panel), name), panel)


@given(panels())
def test_parquet(panel):
    assert_same(read_back(lambda path: write_parquet(path, panel), "t.parquet"), panel)


@given(
    panels(names=("007", "A17", "Zürich 1", "a,b", 'q"x')),
    st.sampled_from(",;\t|"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(
        ["%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%Y%m%d%H%M", "%d/%m/%Y|%H:%M", "s", "ms"]
    ),
    st.sampled_from(["", "NIL", "N/A", "-", "#DIV/0!"]),
    st.sampled_from([("", "."), ("", ","), (",", "."), (".", ",")]),
    st.booleans(),
    st.randoms(use_true_random=False),
)
def test_long_tables_as_tools_save_them(panel, separator, encoding, end, stamp, gap, marks, dressed, random):
    def time_fields(moment):
        return (
            [int(moment.timestamp()) * {"s": 1, "ms": 1000}[stamp]]
            if "%" not in stamp
            else moment.strftime(stamp).split("|")
        )

    def number(value):
        return gap if np.isnan(value) else f"{value:,.2f}".translate(str.maketrans(dict(zip(",.", marks, strict=True))))

    body = [
        [*time_fields(moment), cell, *map(number, panel.values[row, step].tolist())]
        for row, cell in enumerate(panel.cells)
        for step, moment in enumerate(moments(panel))
    ]
    random.shuffle(body)
    header = [*(["Date", "Hour"] if "|" in stamp else ["TIME"]), "Cell Name", *panel.kpis]
    table = (
        [["Traffic report"], [], header, *body, [], ["Total", *[""] * (len(header) - 2), "9"]]
        if dressed
        else [header, *body]
    )
    csv.writer(text := io.StringIO(), delimiter=separator, lineterminator=end).writerows(table)
    assert_same(read_back(lambda path: saved(path, text.getvalue().encode(encoding))), panel)


@given(panels(names=("A17", "B-2", "C_3", "S001"), kpis=("traffic",)))
def test_wide_table(panel):
    lines = [",".join(["time", *panel.cells])]
    lines += [",".join([at.isoformat(), *numbers(panel.values[:, step])]) for step, at in enumerate(moments(panel))]
    assert_same(read_back(lambda path: saved(path, "\n".join(lines)), layout="wide"), panel)


@given(panels(names=("007", "A17", "Zürich 1")))
def test_workbook(panel):
    book = openpyxl.Workbook()
    for row in (["Weekly report"], [], ["Time", "Cell", *panel.kpis]):
        book.active.append(row)
    for step, moment in enumerate(moments(panel)):
        for cell, values in zip(panel.cells, panel.values[:, step].tolist(), strict=True):
            book.active.append([moment.replace(tzinfo=None), cell, *(None if np.isnan(v) else v for v in values)])
    assert_same(read_back(book.save, "t.xlsx"), panel)


@given(panels(names=("Cell=1", "Cell=007", "Cell=<&>")), st.sampled_from(FORMS), st.booleans())
def test_counter_files(panel, form, packed):
    def write(folder):
        folder.mkdir()
        for step, start in enumerate(panel.seconds.tolist()):
            results = {
                cell: [text or None for text in numbers(panel.values[row, step])]
                for row, cell in enumerate(panel.cells)
            }
            text = counter_xml(form, start, panel.kpis, results, panel.period).encode()
            saved(folder / f"{step}.xml{'.gz' * packed}", gzip.compress(text) if packed else text)

    assert_same(read_back(write, "folder", kpi=panel.kpis), panel)
