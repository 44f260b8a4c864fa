"""VES events, InfluxDB's two formats and Prometheus's JSON. All names and values are made up."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import celltide
from celltide.data.readers import panels
from celltide.data.readers.formats import json_documents, points
from celltide.data.readers.formats.line_protocol import read_posted
from celltide.data.readers.options import ReadOptions
from celltide.data.writing import write_tidy
from making import START, assert_same, panel_of, saved

NAN = np.nan
HOUR = 3600


@pytest.fixture
def read(tmp_path):
    return lambda text, **options: celltide.read(saved(tmp_path / "feed.txt", text), **options)


def event(step, results, per_second=10**6, **collection):
    values = [
        {"measObjInstId": f"Cell={cell}", "suspectFlag": str(cell == "S").lower(), "measResults": cell_results}
        for cell, cell_results in results.items()
    ]
    block = {"measTypes": {"sMeasTypesList": ["other", "volume"]}, "measValuesList": values}
    start = START + 900 * step
    header = {
        "sourceName": "du",
        "startEpochMicrosec": start * per_second,
        "lastEpochMicrosec": (start + 900) * per_second,
    }
    collection = {"granularityPeriod": 900, "measuredEntityDn": "ME=1", "measInfoList": [block], **collection}
    return {"event": {"commonEventHeader": header, "perf3gppFields": {"measDataCollection": collection}}}


def volume(value, member="sValue"):
    return [{"p": 2, member: value}]


EVENTS = [
    event(0, {"A": volume("1.5"), "S": volume("9")}),
    {"event": {"commonEventHeader": {"domain": "heartbeat"}}},
    event(1, {"A": volume(2, "iValue")}, per_second=1000),
    event(2, {"A": volume("NIL")}),
    event(3, {"A": volume("4")}, granularityPeriod=(START + 3600) * 1000),
]


@pytest.mark.parametrize(
    "text",
    [
        "\n".join(map(json.dumps, EVENTS)),
        "".join(json.dumps(each, indent=3, sort_keys=True) for each in EVENTS),
        json.dumps(EVENTS, indent=1),
        json.dumps({"eventList": [each["event"] for each in EVENTS]}),
    ],
    ids=["lines", "indented", "array", "batch"],
)
def test_ves_events(read, monkeypatch, text):
    monkeypatch.setattr(json_documents, "_BLOCK_CHARACTERS", 50)
    expected = panel_of([[1.5, 2, NAN, 4], [NAN] * 4], ["ME=1,Cell=A", "ME=1,Cell=S"], 900)
    assert_same(read(text, kpi="volume"), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (json.dumps(event(0, {"A": [{"p": 3, "sValue": "1"}]})), "p=3 has no measType"),
        (json.dumps(event(0, {"A": [{"p": 0, "sValue": "1"}]})), "p=0 has no measType"),
        (json.dumps(event(0, {"A": volume("1,2")})), "a distribution"),
        (json.dumps(event(0, {"A": volume("1")}, per_second=0)), "lastEpochMicrosec, 0, is not a time"),
        (json.dumps(event(0, {"A": volume("1")}, granularityPeriod=0)), "granularityPeriod"),
        (json.dumps(event(0, {"A": volume("1")}, measInfoList=[{}])), "lacks the member 'measTypes'"),
        (json.dumps(event(0, {"A": volume("1")}, measInfoList=[7])), "wrong type"),
        (json.dumps(EVENTS[0]) + "\n" + json.dumps(EVENTS[2])[:99], "feed.txt:2: the JSON is cut short"),
        ('{"commonEventHeader": ' + "[" * 200_000, "nested too deeply|cut short"),
    ],
    ids=range(9),
)
def test_a_bad_ves_event(read, text, message):
    with pytest.raises(celltide.CelltideError, match=message):
        read(text, kpi="volume")


def lines(*series, per_second=10**9):
    """Each of `series` is the text before the stamp, with {} for a value that counts the hours from 1."""
    return "".join(
        f"{text.format(hour + 1)} {(START + HOUR * hour) * per_second}\n" for hour in range(2) for text in series
    )


@pytest.mark.parametrize("per_second", [1, 10**3, 10**6, 10**9])
def test_line_protocol_with_every_type_and_escape(read, per_second):
    series = r'my\ ran,host=x,cell=A\,\ B\=1 dl\ volume={0}e1,users={0}i,ues={0}u,up=t,note="a \"b\", c=1 \\"'
    panel = read("# DDL\nCREATE DATABASE pm\n\n" + lines(series, per_second=per_second).replace("\n", "\r\n"))
    assert (panel.cells, panel.kpis, panel.first) == (("A, B=1",), ("dl volume", "users", "ues", "up"), START)
    assert panel.values.tolist() == [[[10, 1, 1, 1], [20, 2, 2, 1]]]


@pytest.mark.parametrize(
    ("series", "options", "cells"),
    [
        (["ran,cell=North1,site=N,vendor=x"], {}, ["North1"]),
        (["ran,site=N,cell=1", "ran,cell=1,site=S"], {}, ["N/1", "S/1"]),
        (["ran,site=N,cell=Alpha", "ran,site=S,cell=Alpha"], {}, ["N/Alpha", "S/Alpha"]),
        (["ran,sector=2,site=N"], {}, ["N/2"]),
        (["ran,host=x,pci=7,du=4"], {}, ["4/7"]),
        (["ran,host=x"], {}, ["x"]),
        (["North1", "North2"], {}, ["North1", "North2"]),
        (["ran,cell=North1,way=dl", "ran,cell=North1,way=ul"], {}, ["North1/dl", "North1/ul"]),
        (["lte,cell=North1", "nr,cell=North1"], {}, ["North1/lte", "North1/nr"]),
        (["ran,cell=North1,pci=7"], {"cell_column": "PCI"}, ["7"]),
    ],
)
def test_the_tags_name_the_cell(read, series, options, cells):
    panel = read(lines(*(text + " volume={}" for text in series)), **options)
    assert_same(panel, panel_of([[1, 2]] * len(cells), cells))


def test_a_plain_field_is_named_by_its_measurement_and_a_later_point_wins(read):
    panel = read(lines("volume,cell=North1 value=9{}", "volume,cell=North1 value={}"))
    assert (panel.kpis, panel.series().tolist()) == (("volume",), [[1, 2]])


RANPM = r'ME=1\,Cell=A GranularityPeriod=3600i,volume="{}.5",histogram="1,2",users=3i'


def test_ranpms_points_are_stamped_at_the_end(read):
    panel = read(lines(RANPM, per_second=1000))
    assert (panel.cells, panel.kpis, panel.first) == (("ME=1,Cell=A",), ("volume", "users"), START - HOUR)
    assert panel.series("volume").tolist() == [[1.5, 2.5]]
    assert read(lines(RANPM), stamps="start").first == START
    assert read(lines("ran,cell=North1 volume={}"), stamps="end").first == START - HOUR
    assert read(lines(RANPM + "".join(f",counter{number}=1i" for number in range(500))), kpi="volume").steps == 2


def test_samples_that_wander_are_combined_by_the_step(read):
    stamps = START + 10 * np.arange(720) + np.random.default_rng(0).uniform(0, 6, 720)
    text = "".join(f"ran,cell=North1 dl_mbps={1 + (stamp >= START + HOUR)} {int(stamp * 1e9)}\n" for stamp in stamps)
    assert_same(read(text, step="1h"), panel_of([[1, 2]], ["North1"]))


@pytest.mark.parametrize(
    ("last_line", "message"),
    [
        ("ran,cell=A volume=3", ":3: this point has no timestamp"),
        ("ran,cell=A volume=3 17675", ":3: 17675 is not a time"),
        (f"ran,cell=A volume=3x {START}", ":3: '3x' in 'volume' is not a number"),
        (f'ran,cell=A volume="many" {START}', ":3: 'many' in 'volume' is not a number"),
        (f"ran,cell volume=3 {START}", ":3: 'ran,cell' is not a measurement with tags"),
        (f'ran,cell=A volume="3 {START}', ":3: .* is not a point"),
        (f"ran,cell={'x' * 2000} volume=3 {START}", ":3: the cell's name is over"),
    ],
    ids=range(7),
)
def test_a_bad_point(read, last_line, message):
    with pytest.raises(celltide.CelltideError, match=message):
        read(lines("ran,cell=A volume={}") + last_line)


def test_a_title_with_an_equals_sign_is_no_point(read):
    assert read("Report period=60\ntime,cell,volume\n2026-01-05 00:00,A,1\n2026-01-05 01:00,A,2\n").cells == ("A",)


@pytest.mark.parametrize(("module", "limit"), [(points, "MAX_VALUES"), (points, "MAX_SERIES"), (points, "MAX_FIELDS")])
def test_the_limits_on_points(read, monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 1)
    with pytest.raises(celltide.CelltideError, match="there are over 1 "):
        read(lines("ran,cell=A volume={}", "ran,cell=B users={}"))


def posted(text, *arguments, **keywords):
    contents = read_posted(text.encode(), ReadOptions(), *arguments, **keywords)
    (panel,) = panels(iter([contents]), [], ReadOptions(), in_pieces=False)
    return panel


def test_posted_points_have_a_precision():
    expected = panel_of([[1, 2]], "A")
    assert_same(posted(lines("ran,cell=A volume={}")), expected)
    assert_same(posted(lines("ran,cell=A volume={}", per_second=1), "s"), expected)
    assert posted(f"ran,cell=A volume=1 {START // HOUR}", "h").first == START
    assert posted("ran,cell=A volume=1", now=START).first == START
    assert read_posted(b"", ReadOptions()).readings == []
    with pytest.raises(celltide.CelltideError, match=r"post:1: .* at the precision ns"):
        posted(lines("ran,cell=A volume={}", per_second=1))
    with pytest.raises(celltide.CelltideError, match="precision must be one of"):
        posted("", "days")
    with pytest.raises(celltide.CelltideError, match="--cell-column 'cell,way'"):
        posted(lines("ran,cell=A,way=dl volume={}", "ran,cell=A,way=ul volume={}"))


@given(st.text('ab,= \\"#1ite.-\n', max_size=30))
def test_any_post_is_read_or_refused_with_its_line(text):
    try:
        read_posted(f"ran,cell=A volume=1\n{text}".encode(), ReadOptions(), now=START)
    except celltide.CelltideError as error:
        assert str(error).startswith("post:")


def test_our_own_points_read_back(tmp_path):
    panel = panel_of([[0.1, NAN, 3], [4, 5e12, 6]], ["ME=1,Cell=A", "North 1"])
    write_tidy(tmp_path / "rows.lp", panel)
    assert_same(celltide.read(tmp_path / "rows.lp"), panel)


T0 = "2026-01-05T00:00:00Z"
T1 = "2026-01-05T01:00:00Z"
ANSWER = f"""#group,false,false,true,false,false,true,true,true
#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,double,string,string,string
#default,_result,,,,,,,
,result,table,_start,_time,_value,_field,_measurement,cell
,,0,{T0},{T0},1.5,volume,ran,7007
,,0,{T0},{T1},,volume,ran,7007

#group,false,false,true,true,true,true,false,false
#datatype,string,long,string,string,string,string,dateTime:RFC3339Nano,long
#default,_result,,North1,,,,,
,result,table,cell,vendor,_measurement,_field,_time,_value
,,1,,x,ran,volume,{T0},3
,,1,,x,ran,volume,{T1},4
"""
PIVOTED = f"""#datatype,string,long,dateTime:RFC3339,string,string,double,long
#group,false,false,false,true,false,false,false
,result,table,_time,_measurement,cell,volume,users
,,0,{T0},ran,7007,1.5,1
,,0,{T1},ran,7007,,1
,,0,{T0},ran,North1,3,1
,,0,{T1},ran,North1,4,1
"""
EXTENDED = """#constant measurement,ran
#timezone +0100
#datatype tag,"double:,.",ignored,dateTime:2006-01-02 15:04
cell,volume,note,when
7007,"1,5",x,2026-01-05 01:00
North1,3,y,2026-01-05 01:00
North1,4,z,2026-01-05 02:00
"""


def without_annotations(text):
    text = text.replace(",,1,,x", ",,1,North1,x")
    return "".join(line for line in text.splitlines(True) if not line.startswith("#"))


@pytest.mark.parametrize(
    "text",
    [
        ANSWER,
        "\ufeff" + ANSWER.replace(",", ";").replace("1.5", "1,5").replace("\n", "\r\n"),
        without_annotations(ANSWER),
        PIVOTED,
        without_annotations(PIVOTED),
        EXTENDED,
    ],
    ids=["answer", "saved by a spreadsheet", "bare", "pivoted", "bare and pivoted", "extended"],
)
def test_annotated_csv(read, text):
    assert_same(read(text, kpi="volume"), panel_of([[1.5, NAN], [3, 4]], ["7007", "North1"]))


def test_ranpms_points_in_annotated_csv(read, caplog):
    def table(data_type, field, value):
        return (
            f"#datatype,string,long,dateTime:RFC3339,{data_type},string,string\n,result,table,_time,_value,_field,"
            f'_measurement\n,,0,{T1},{value},{field},"ME=1,Cell=A"\n\n'
        )

    panel = read(table("string", "volume", "1.5") + table("long", "GranularityPeriod", 900))
    assert_same(panel, panel_of([[1.5]], ["ME=1,Cell=A"], 900, START + 2700))
    assert not caplog.text
    read(table("string", "volume", "1.5"))
    assert "For ranpm's points" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ANSWER + "\n#datatype,string,long\n,error,reference\n,out of memory,576\n", "query failed: 'out of memory'"),
        (ANSWER[:-9], ":13: this row has 8 fields"),
        (ANSWER.replace("1.5", "much"), ":5: 'much' in 'volume' is not a number"),
        (ANSWER.replace(T1, "soon"), ":6: 'soon' is not a time"),
        ("#datatype,string,long,double\n,result,table,_value\n,,0,5\n", "needs the column _time"),
    ],
    ids=range(5),
)
def test_bad_annotated_csv(read, text, message):
    with pytest.raises(celltide.CelltideError, match=message):
        read(text)


def matrix(*series):
    result = [
        {"metric": labels, "values": [[START + HOUR * hour, text] for hour, text in samples]}
        for labels, samples in series
    ]
    return {"status": "success", "data": {"resultType": "matrix", "result": result}}


RANGE = matrix(
    ({"__name__": "volume", "cell": "North1", "instance": "old:9100", "job": "ran"}, [(0, "1.5")]),
    ({"__name__": "volume", "cell": "North1", "instance": "new:9100", "job": "ran"}, [(1, "NaN"), (2, "3e2")]),
    ({"__name__": "volume", "cell": "North2", "instance": "new:9100", "job": "ran"}, [(0, "+Inf"), (2, "6")]),
)


@pytest.mark.parametrize("answer", [RANGE, RANGE["data"], RANGE["data"]["result"]], ids=["whole", "data", "promtool"])
@pytest.mark.parametrize("indent", [None, 2])
def test_a_range_of_prometheus(read, answer, indent):
    panel = read(json.dumps(answer, indent=indent, sort_keys=bool(indent)))
    assert panel.kpis == ("volume",)
    assert_same(panel, panel_of([[1.5, NAN, 300], [NAN, NAN, 6]], ["North1", "North2"]))


def test_a_series_with_no_name_and_no_labels(read):
    panel = read(json.dumps(matrix(({}, [(0, "1"), (1, "2")]))), kpi="rate")
    assert (panel.cells, panel.kpis) == (("feed",), ("rate",))


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ({"status": "error", "errorType": "timeout", "error": "too slow"}, "the query failed: 'too slow'"),
        ({"data": {"resultType": "scalar", "result": [START, "1"]}}, "has no series"),
        ({"data": {"resultType": "matrix", "result": [{"metric": {}, "histograms": []}]}}, "holds histograms"),
        (matrix(({}, [(0, "much")])), "malformed"),
        (matrix(), "the data is empty"),
    ],
    ids=range(5),
)
def test_a_bad_answer_of_prometheus(read, answer, message):
    with pytest.raises(celltide.CelltideError, match=message):
        read(json.dumps(answer))


def test_a_json_value_past_the_limit(read, monkeypatch):
    monkeypatch.setattr(json_documents, "MAX_DOCUMENT", 100)
    with pytest.raises(celltide.CelltideError, match="Export less at a time"):
        read(json.dumps(RANGE))


@pytest.mark.parametrize("text", [ANSWER, json.dumps(RANGE), json.dumps(EVENTS), lines(RANPM)], ids=range(4))
def test_inspect_names_the_format_and_the_kpi(cli, tmp_path, text):
    shown = cli("inspect", saved(tmp_path / "feed", text)).out
    assert "volume" in shown
    assert any(name in shown for name in ("InfluxDB", "Prometheus", "VES"))


@pytest.mark.parametrize(
    "text",
    [
        json.dumps([json.dumps(each) for each in EVENTS]),
        "\n".join(json.dumps({"topic": "pm", "ts": START * 1000, "payload": json.dumps(each)}) for each in EVENTS),
        json.dumps([{"offset": 1, "value": each} for each in [*EVENTS, None]]),
    ],
    ids=["message router", "kcat", "REST proxy"],
)
def test_ves_events_in_a_message_of_a_bus(read, text):
    assert_same(read(text, kpi="volume"), panel_of([[1.5, 2, NAN, 4], [NAN] * 4], ["ME=1,Cell=A", "ME=1,Cell=S"], 900))


@pytest.mark.parametrize("step", ["PT900S", "PT15M", 900_000])
def test_a_ves_step_as_a_duration_or_in_milliseconds(read, step):
    text = json.dumps(event(0, {"A": volume("3")}, granularityPeriod=step))
    assert_same(read(text), panel_of([[3]], ["ME=1,Cell=A"], 900))


def test_a_file_of_other_ves_domains_says_so(read, caplog):
    with pytest.raises(celltide.CelltideError, match="no measurements"):
        read(json.dumps(EVENTS[1]))
    assert "these are of 'heartbeat'" in caplog.text


def reversed_columns(text):
    return "".join(",".join(reversed(line.split(","))) + "\n" for line in text.splitlines())


@pytest.mark.parametrize(
    "text",
    [
        reversed_columns(ANSWER),
        reversed_columns(without_annotations(ANSWER)),
        reversed_columns(PIVOTED),
        "Traffic, by cell\nNorth\n\n" + ANSWER,
        "m|measurement,cell|tag|North1,volume|double,when|dateTime:02/01/2006 15:04\n"
        "ran,7007,1.5,05/01/2026 00:00\nran,,3,05/01/2026 00:00\nran,,4,05/01/2026 01:00\n",
    ],
    ids=["reversed", "bare and reversed", "pivoted and reversed", "titled", "typed headings"],
)
def test_annotated_csv_in_other_shapes(read, text):
    assert_same(read(text, kpi="volume"), panel_of([[1.5, NAN], [3, 4]], ["7007", "North1"]))


def test_the_field_names_the_kpi_in_a_frame_from_influx():
    columns = {"_time": [T0, T1] * 2, "_measurement": "ran", "_field": "volume", "_value": [1, 2, 3, 4]}
    panel = celltide.read(pd.DataFrame({**columns, "cell": ["A7", "A7", "B7", "B7"]}))
    assert (panel.kpis, panel.cells, panel.series().tolist()) == (("volume",), ("A7", "B7"), [[1, 2], [3, 4]])


@pytest.mark.parametrize(("stop", "values"), [("02:07:12.5", [1, 2]), ("03:00:00", [1, 2, 3])])
def test_a_last_window_that_the_range_cuts_short_is_left_out(read, caplog, stop, values):
    stop = f"2026-01-05T{stop}Z"
    stamps = [T1, "2026-01-05T02:00:00Z", stop]
    text = ",result,table,_stop,_time,_value,_field,_measurement,cell\n"
    text += "".join(f",,0,{stop},{stamp},{value},volume,ran,A7\n" for value, stamp in enumerate(stamps, 1))
    assert_same(read(text, stamps="end"), panel_of([values], ["A7"]))
    assert "aggregateWindow" not in caplog.text
    assert read(text).first == START + HOUR
    assert "aggregateWindow" in caplog.text


def samples(first, step, count):
    values = [[START + first + step * index, "2"] for index in range(count)]
    return json.dumps([{"metric": {"__name__": "dl_mbps", "cell": "A7"}, "values": values}])


@pytest.mark.parametrize(("first", "step"), [(0.5, 15), (3, 345), (3.25, 2419)])
def test_a_range_keeps_the_step_that_a_dashboard_chose(read, first, step):
    panel = read(samples(first, step, 250))
    assert (panel.period, panel.steps) == (step, 250)


def test_such_a_step_is_combined_into_hours(read):
    panel = read(samples(3, 345, 250), step="1h")
    assert (panel.first, panel.series().tolist()) == (START, [[2] * 24])


@pytest.mark.parametrize(("tag", "options"), [("ap_id", {}), ("pci", {"cell_column": "PCI"})])
def test_a_number_names_the_cell_in_a_pivoted_answer(read, tag, options):
    text = f"_time,_measurement,{tag},volume\n{T0},ran,7,1\n{T1},ran,7,2\n{T0},ran,8,3\n{T1},ran,8,4\n"
    assert_same(read(text, **options), panel_of([[1, 2], [3, 4]], ["7", "8"]))


@pytest.mark.parametrize("is_pivoted", [True, False])
def test_ranpms_points_in_a_frame(is_pivoted):
    names = {"result": "_result", "table": 0, "_time": [T0, T1] * 2, "_measurement": ["Cell=A"] * 2 + ["Cell=B"] * 2}
    frame = pd.DataFrame({**names, "GranularityPeriod": HOUR, "volume": [1, 2, 3, 4]})
    if is_pivoted:
        assert celltide.read(frame).kpis == ("volume",)
    else:
        frame = frame.melt(list(names), var_name="_field", value_name="_value")
    expected = panel_of([[1, 2], [3, 4]], ["Cell=A", "Cell=B"], HOUR, START - HOUR)
    assert_same(celltide.read(frame, kpi="volume"), expected)


def test_influxqls_empty_column_of_tags_is_no_kpi(read):
    lines = [f"ran,,{(START + hour * HOUR) * 10**9},{hour + 1}\n" for hour in range(3)]
    panel = read("name,tags,time,volume\n" + "".join(lines))
    assert (panel.cells, panel.kpis) == (("ran",), ("volume",))
    assert panel.series().tolist() == [[1, 2, 3]]
