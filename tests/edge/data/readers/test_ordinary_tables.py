"""Tables as dashboards, reports and scripts write them. All names and values are made up."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import celltide
from making import saved

T = ["2026-03-02 00:00", "2026-03-02 01:00", "2026-03-02 02:00"]


def table(header, *rows):
    """Each of the rows at each of three times."""
    return "\n".join([header, *(row.format(time) for time in T for row in rows)]) + "\n"


@pytest.mark.parametrize(
    ("text", "named"),
    [
        (table("Time,North1,North2,North3", "{},950,3 apples,70"), "North2"),
        (table("Time,North1,North2,North3", "{},950,down,70"), "North2"),
        (table("Time,North1,North2,Long", "{},950,60,70"), "Long"),
        (table("Time,North1,North2,All", "{},950,60,70"), "All"),
        (table("Time,North1,,North3", "{},950,60,70"), "column 3"),
        (table("time,cell,volume,users", "{},A,950,3 or 4"), "users"),
    ],
)
def test_a_column_that_is_left_out_is_named(cli, tmp_path, text, named):
    assert f"left out '{named}'" in cli("convert", saved(tmp_path / "t.csv", text)).err


def test_labels_and_row_numbers_are_left_out_with_no_warning(cli, tmp_path):
    assert not cli("convert", saved(tmp_path / "t.csv", table(",time,cell,Region,PCI,v", "0,{},A,North,7,1"))).err


def read(tmp_path, text, **flags):
    return celltide.read(saved(tmp_path / "t.csv", text), **flags)


def values(tmp_path, text, **flags):
    panel = read(tmp_path, text, **flags)
    rows = np.where(np.isnan(panel.series()), None, panel.series()).tolist()
    return dict(zip(panel.cells, rows, strict=True))


def hourly(header, row, hours=3):
    """A row for each hour. It may use `t`, the time, and `n`, its number."""
    times = pd.date_range("2026-03-02 10:00", periods=hours, freq="h", tz="UTC")
    return header + "\n" + "".join(row.format(t=t, n=n, epoch=int(t.timestamp())) + "\n" for n, t in enumerate(times))


@pytest.mark.parametrize(
    ("stamp", "zone"),
    [
        ("Mon Mar 02 10:00:00 UTC 2026", None),
        ("Mon Mar 02 15:30:00 GMT+05:30 2026", None),
        ("Mon Mar  2 11:00:00 CET 2026", None),
        ("Mon Mar  2 05:00:00 AM EST 2026", None),
        ("Mon Mar  2 13:00:00 +03 2026", None),
        ("Mon  2 Mar 10:00:00 GMT 2026", None),
        ("Mon 02 Mar 2026 07:00:00 PM JST", None),
        ("Mon Mar  2 10:00:00 2026", None),
        ("Mon Mar 02 2026 11:00:00 GMT+0100 (Central European Standard Time)", None),
        ("2026-03-02T11:00+01:00[Europe/Rome]", None),
        ("2026-03-02 11:00:00 +0100 CET", None),
        ("March 2, 2026 at 10:00:00\u202fAM", None),
        ("Mar 2, 2026 @ 10:00:00.000", None),
        ("02/Mar/2026:10:00:00 +0000", None),
        ("Mon Mar 02 04:00:00 CST 2026", "America/Chicago"),
        ("Mon Mar 02 18:00:00 CST 2026", "Asia/Shanghai"),
        ("Mon Mar 02 15:30:00 IST 2026", "+05:30"),
        ("Mon Mar 02 18:00:00 PST 2026", "Asia/Manila"),
        ("Mon Mar 02 02:00:00 PST 2026", "Europe/Rome"),
    ],
)
def test_stamps_as_programs_print_them(tmp_path, stamp, zone):
    assert str(read(tmp_path, f'time,cell,v\n"{stamp}",A,1\n', timezone=zone).start) == "2026-03-02T10:00:00"


@pytest.mark.parametrize("flags", [[], ["--timezone", "Europe/Rome"]])
def test_an_abbreviation_of_several_zones_is_not_guessed(cli, tmp_path, flags):
    path = saved(tmp_path / "t.csv", "time,cell,v\nMon Mar 02 04:00:00 CST 2026,A,1\n")
    assert "--timezone America/Chicago" in cli("convert", path, *flags, code=2).err


JAVA = "{t:%a %b %d %H:%M:%S} UTC 2026"
TITLE = "Client count\nGenerated: Mon Mar 09 10:00:00 UTC 2026\nPeriod: last 3 hours, all floors\n \n"


@pytest.mark.parametrize("hours", [3, 400], ids=["short", "longer than the sample"])
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("AP Name,Event Time,Clients", f"Lobby,{JAVA},{{n}}"),
        ("AP Name,MAC,Event Time,Clients", f"Lobby,00:1a,{JAVA},{{n}}"),
        ("Time,cell,Clients", "{t:%F %R},Lobby,{n}"),
    ],
)
@pytest.mark.parametrize("totals_first", [True, False])
def test_a_report_with_a_section_of_totals(cli, tmp_path, hours, header, row, totals_first):
    totals = "Total for 2 floors\n" + hourly("Event Time,Clients,Guests", JAVA + ",99,7", hours)
    cells = "Clients on 5 GHz\n" + hourly(header, row, hours)
    text = TITLE + " \n".join([totals, cells] if totals_first else [cells, totals])
    assert values(tmp_path, text) == {"Lobby": list(range(hours))}
    assert "Left out: that on line" in cli("convert", tmp_path / "t.csv").err
    assert values(tmp_path, text, kpi="Guests") == {"t": [7] * hours}


def test_sections_with_one_header_continue_each_other(tmp_path):
    text = TITLE + "".join(f"Floor {cell}\n" + hourly("cell,time,v", f"{cell},{JAVA},{{n}}") + "\n" for cell in "AB")
    assert values(tmp_path, text) == {"A": [0, 1, 2], "B": [0, 1, 2]}


def test_a_summary_with_no_times_before_the_cells(tmp_path):
    text = TITLE + "cell,Total,Peak\nA,3,2\n\n" + hourly("cell,time,v", f"A,{JAVA},{{n}}")
    assert values(tmp_path, text) == {"A": [0, 1, 2]}


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Day,Date", "{t:%d-%b-%y %R},{t:%F %R}"),
        ("Date,Timestamp", "{t:%d/%m/%Y %R},{epoch}"),
        ("Local Time,Time (UTC)", "2026-03-02 1{n}:30,{t:%F %R}"),
        ("Local Time,Timestamp", "2026-03-02 0{n}:00,{epoch}000"),
        ("_start,_stop,_time", "2026-03-01 00:00,2026-03-09 00:00,{t:%F %R}"),
        ("Exported,Date,Hour", "2026-03-09 08:15,{t:%F},{t:%H}"),
        ("Report Date,Time", "2026-03-09,{t:%F %R}"),
        ("From,To", "{t:%F %R},{t:%F %H}:59"),
    ],
)
@pytest.mark.parametrize("hours", [2, 3])
def test_several_columns_of_times(tmp_path, header, row, hours):
    panel = read(tmp_path, hourly(f"{header},cell,v", row + ",A,{n}", hours))
    assert (str(panel.start), panel.period, panel.steps) == ("2026-03-02T10:00:00", 3600, hours)


@pytest.mark.parametrize("heading", ["item_id", "ap_id", "AP", "linkId", "Node No"])
@pytest.mark.parametrize("hours", [2, 400])
def test_numbers_as_the_names_of_cells(tmp_path, heading, hours):
    second = hourly("", "{t:%F %R},8,Main,50", hours).lstrip()
    text = hourly(f"time,{heading},building,v", "{t:%F %R},7,Main,5", hours) + second
    assert values(tmp_path, text) == {"7": [5] * hours, "8": [50] * hours}


def test_an_id_is_no_kpi_and_a_rows_number_no_cell(tmp_path):
    named = table("time,ap_id,ap_name,v", "{},1,Hall,5", "{},2,Yard,6")
    assert values(tmp_path, named) == {"Hall": [5] * 3, "Yard": [6] * 3}
    assert values(tmp_path, hourly("record_id,time,volume", "{n},{t:%F %R},5")) == {"t": [5] * 3}
    assert values(tmp_path, table("time,item_id,metric,value", "{},1,vol,5", "{},2,vol,6")) == {
        "1": [5] * 3,
        "2": [6] * 3,
    }


@pytest.mark.parametrize(
    ("texts", "expected", "kind"),
    [
        (["950 kb/s", "1.20 Mb/s", "undefined", "0"], [950e3, 1.2e6, None, 0], "level"),
        (["950", "1.20 K", "2K", "3.5 Mil"], [950, 1200, 2000, 3.5e6], "amount"),
        (["512 B", "1.50 KiB", "2 MiB", "1 GB"], [512, 1536, 2**21, 1e9], "amount"),
        (["-90 dBm", "-91.5 dBm"], [-90, -91.5], "level"),
        (['"1,5 Mbps"', "2 kbit/s"], [1.5e6, 2000], "level"),
    ],
)
def test_a_dashboards_units(tmp_path, texts, expected, kind):
    text = "Time,North1,North2\n" + "".join(f"2026-03-02 0{n}:00,{text},{text}\n" for n, text in enumerate(texts))
    assert values(tmp_path, text) == {"North1": expected, "North2": expected}
    assert read(tmp_path, text).kind == kind


@pytest.mark.parametrize(
    "text",
    [
        table("Time,North1,North2", "{},1 Mb/s,1 MB/s"),
        table("time,cell,v", "{},A,1 GB", "{},B,5"),
    ],
)
def test_units_that_differ_are_refused(cli, tmp_path, text):
    assert "mixes values in" in cli("convert", saved(tmp_path / "t.csv", text), code=2).err


def test_names_and_attributes_are_not_taken_for_quantities(tmp_path):
    text = table("time,name,Tech,Link,v", "{},1B,4G,1 Gbps,5", "{},2B,5G,10 Gbps,6")
    assert values(tmp_path, text) == {"1B": [5] * 3, "2B": [6] * 3}


@pytest.mark.parametrize(
    ("heading", "stamps", "cause"),
    [
        ("time", pd.date_range("2026-01-01", periods=14, freq="MS").strftime("%F"), "month"),
        ("time", pd.date_range("2026-01-31", periods=6, freq="ME").strftime("%F"), "month"),
        ("time", pd.date_range("2026-01-01", periods=6, freq="QS").strftime("%F"), "3 months"),
        ("time", pd.date_range("2026-01-05", periods=30, freq="7D").strftime("%F"), "week"),
        ("time", ["2026-01", "2026-02"], "month"),
        ("Month", ["Jan 2026", "Feb 2026"], "month"),
        ("Week", ["2026-W01", "2026-W02"], "week"),
    ],
)
@pytest.mark.parametrize("flags", [[], ["--step", "1d"]])
def test_weeks_and_months_are_named_as_the_cause(cli, tmp_path, heading, stamps, cause, flags):
    path = saved(tmp_path / "t.csv", f"{heading},cell,volume\n" + "".join(f"{stamp},A,5\n" for stamp in stamps))
    said = cli("forecast", path, *flags, code=2).err.rpartition("error")[2].replace(str(path), "")
    assert cause in said
    assert "--step" not in said


def test_a_report_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for line in (TITLE + table("Time,Total", "{},99") + "\nBy cell\n" + table("cell,Time,v", "A,{},5")).splitlines():
        book.active.append(line.split(","))
    book.save(tmp_path / "t.xlsx")
    panel = celltide.read(tmp_path / "t.xlsx")
    assert (panel.cells, panel.series().tolist()) == (("A",), [[5] * 3])


@pytest.mark.parametrize("heading", ['"rx_bytes{{cell=""{}""}}"', "traffic.mean {{cell: {}}}"])
def test_series_of_one_metric_are_cells(tmp_path, heading):
    panel = read(tmp_path, table(f"Time,{heading.format('north')},{heading.format('south')}", "{},1,2"))
    assert panel.series().tolist() == [[1, 1, 1], [2, 2, 2]]


@pytest.mark.parametrize(("text", "value"), [("1.5 hours", 5400), ("1.2K io/s", 1200), ("12.5 °C", 12.5)])
def test_further_units_of_a_dashboard(tmp_path, text, value):
    assert read(tmp_path, table("Time,North1,North2", f"{{}},{text},{text}")).series().tolist() == [[value] * 3] * 2


def test_an_id_of_each_time_names_no_cell(tmp_path):
    rows = [f"{slot},{time},{access_point},{slot}" for slot, time in enumerate(T) for access_point in (11, 20)]
    panel = read(tmp_path, "\n".join(["slot_id,time,id_ap,bytes", *rows, "Sums (of 3 values),,,6\n"]))
    assert (panel.cells, panel.kpis) == (("11", "20"), ("bytes",))


def test_a_blank_row_of_a_frame_or_of_parquet_is_left_out(tmp_path):
    frame = pd.DataFrame({"time": [T[0], None, T[1]], "cell": ["A", None, "A"], "volume": [1, None, 2]})
    frame.to_parquet(tmp_path / "t.parquet")
    for data in (frame, tmp_path / "t.parquet"):
        assert celltide.read(data).series().tolist() == [[1, 2]]
    with pytest.raises(celltide.CelltideError, match=":2: '' is not a time"):
        celltide.read(frame.fillna({"volume": 5}))


def polled(seconds):
    return "time,cell,dl_mbps\n" + "".join(f"{1772409600 + second:.1f},A,2\n" for second in seconds)


def test_stamps_on_the_half_second_keep_their_step(tmp_path):
    panel = read(tmp_path, polled(0.5 + 15 * np.arange(30)))
    assert (panel.period, panel.steps) == (15, 30)


@pytest.mark.parametrize("step", [60, 300, 1200])
@pytest.mark.parametrize("jitter", [45, 58])
def test_the_step_that_an_error_suggests_works(tmp_path, step, jitter):
    text = polled(step * np.arange(288) + np.random.default_rng(0).integers(0, jitter, 288))
    with pytest.raises(celltide.CelltideError, match="If the stamps wander") as refusal:
        read(tmp_path, text)
    panel = read(tmp_path, text, step=str(refusal.value).split('"')[-2])
    assert 86400 % panel.period == 0
    assert np.nanmin(panel.values) == np.nanmax(panel.values) == 2
