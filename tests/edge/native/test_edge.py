"""celltide-edge beside the Python command, here and on emulated boards."""

import json
import platform
import zipfile
from pathlib import Path

import numpy as np
import pytest

import celltide
from celltide.runtime.bundle import PLANS, Bundle
from making import SPLIT, must, panel_of, resealed, rows, saved, waves

BOARDS = {
    "cortex-a53": ("aarch64", "neon portable"),
    "cortex-a76": ("aarch64", "neon-dot neon portable"),
    "Nehalem": ("x86_64", "portable"),
}


@pytest.fixture
def edge(installed, run):
    return lambda *words, **process: run(installed() / "bin/celltide-edge", *words, **process)


@pytest.fixture
def awkward(tmp_path):
    """Names that need quotes and guards, gaps, a wild reading, a cell with no measurement, and empty last rows."""
    values = waves(5, 400) * np.array([[1], [1e9], [1e-6], [1], [np.nan]])
    values[0, 100:130], values[3, 390], values[:, -3:] = np.nan, 4294967295, np.nan
    return saved(tmp_path / "t.csv", panel_of(values, ["=cmd", 'a,"b"', "Zürich 1", "z", "none"]))


@pytest.mark.parametrize(
    "flags",
    [
        [],
        ["--horizon", "2d", "--coverage", 0.9],
        ["--above", 70, "--precision", "fp32"],
        ["--since", "2026-01-21T00:00:00Z"],
    ],
)
def test_the_starter_prints_what_python_prints(cli, edge, awkward, flags):
    done = edge("forecast", awkward, *flags)
    assert done.stdout == cli("forecast", awkward, *flags).out
    assert "4.29497e+09 for cell 'z'" in done.stderr


@pytest.mark.parametrize("name", ["auto", "tdanet", "gtcn", "amf-stgcn", "tgcn"])
def test_a_bundle_prints_what_python_prints(cli, edge, data, bundle, tmp_path, name):
    panel = celltide.read(data)
    fewer = saved(tmp_path / "t.csv", panel.with_cells(panel.cells[:3] + panel.cells[4:]))
    words = "idle" if name == "tgcn" else "forecast", fewer, "--bundle", bundle(name), "--since", SPLIT
    assert edge(*words).stdout == cli(*words).out


def test_tdc_limits_from_a_file_and_standard_input(cli, edge, awkward, tmp_path):
    assert edge("tdc", "-", input=awkward.read_text()).stdout == cli("tdc", awkward).out
    limits = saved(tmp_path / "limits.csv", "cell,threshold\nz,60\n'=cmd,50\n")
    edge("forecast", awkward, "--above", limits, "--out", tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == cli("forecast", awkward, "--above", limits).out


@pytest.mark.parametrize(
    "kpi", ["DL PRB Utilization (%)", "pmPrbUtilDl", "prb_usage", "PRBUtil", "Utility volume", "users"]
)
def test_both_know_a_percentage_by_the_same_names(cli, edge, tmp_path, kpi):
    path = saved(tmp_path / "t.csv", panel_of(np.minimum(1.3 * waves(2, 200), 100), kpis=[kpi]))
    assert edge("forecast", path, "--horizon", 24).stdout == cli("forecast", path, "--horizon", 24).out


@pytest.fixture(scope="module")
def three_kpis(once):
    """Traffic, users and a percentage with codes for gaps in it; and a bundle that reads them in this order."""
    values = np.dstack([waves(3, 500, seed) for seed in range(3)]).clip(max=100)
    values[:, -5:-3, 2] = 255
    data = once("three.csv", lambda path: saved(path, panel_of(values, kpis=("traffic", "users", "prb_pct"))))
    flags = "--kpi", "traffic", "--kpi", "Users", "--kpi", "load_pct=prb_pct", "--model", "amf-stgcn", "--steps", 20
    flags += "--graph", once("three-graph.csv", lambda path: saved(path, "source,target\nc000,c001\nc001,c002\n"))
    checkpoint = once("three.ckpt", lambda path: must("train", data, *flags, "--out", path))
    return values, once("three.ctide", lambda path: must("export", checkpoint, "--precision", "fp32", "--out", path))


def test_further_kpis_are_taken_by_name(cli, edge, three_kpis, tmp_path):
    values, bundle = three_kpis
    in_order = saved(tmp_path / "a.csv", panel_of(values, kpis=("traffic", "users", "load_pct")))
    shuffled = panel_of(values[:, :, [2, 0, 1, 0]] * [1, 7, 1, 1], kpis=("LOAD_PCT", "other", "users", "traffic"))
    expected = cli("forecast", in_order, "--bundle", bundle).out
    assert edge("forecast", in_order, "--bundle", bundle).stdout == expected
    assert edge("forecast", saved(tmp_path / "b.csv", shuffled), "--bundle", bundle).stdout == expected
    misnamed = saved(tmp_path / "c.csv", panel_of(values, kpis=("traffic", "calls", "load_pct")))
    assert "no column 'Users'" in edge("forecast", misnamed, "--bundle", bundle, code=2).stderr
    assert edge("tdc", in_order).stdout == cli("tdc", in_order).out


def test_a_bundle_that_names_one_kpi_of_several_goes_by_position_and_says_so(cli, edge, three_kpis, tmp_path):
    values, named = three_kpis
    further_names = b"Users\0load_pct=prb_pct\0"
    members = {}
    for member in set(PLANS.values()) & set(Bundle(named).fields["sha256"]):
        plan = bytearray(Bundle(named).read(member).replace(further_names, b"", 1))
        np.frombuffer(plan, "<u4", 4)[3] -= len(further_names)  # the size of the section of texts
        members[member] = bytes(plan)
    unnamed = saved(tmp_path / "old.ctide", resealed(named, members))
    in_order = saved(tmp_path / "a.csv", panel_of(values, kpis=("traffic", "users", "load_pct")))
    done = edge("forecast", in_order, "--bundle", unnamed)
    assert done.stdout == cli("forecast", in_order, "--bundle", named).out
    assert "in the order of the columns" in done.stderr
    swapped = saved(tmp_path / "b.csv", panel_of(values, kpis=("users", "traffic", "load_pct")))
    assert "order of training" in edge("forecast", swapped, "--bundle", unnamed, code=2).stderr


def test_a_column_that_is_not_read_does_not_move_the_origin(cli, edge, bundle, tmp_path):
    values = np.dstack([waves(2, 400), waves(2, 400, seed=1)])
    values[:, -1, 1] = np.nan
    words = (
        "forecast",
        saved(tmp_path / "t.csv", panel_of(values, kpis=("users", "traffic"))),
        "--bundle",
        bundle("auto"),
    )
    assert edge(*words).stdout == cli(*words).out


def test_out_replaces_no_input_and_names_no_other_format(edge, awkward, tmp_path):
    before = awkward.read_bytes()
    (tmp_path / "link.csv").symlink_to(awkward)
    assert "would replace" in edge("forecast", awkward, "--out", tmp_path / "link.csv", code=2).stderr
    with awkward.open() as file:
        assert "would replace" in edge("tdc", "-", "--out", awkward, stdin=file, code=2).stderr
    assert "only CSV" in edge("forecast", awkward, "--out", tmp_path / "rows.XLSX", code=2).stderr
    assert awkward.read_bytes() == before
    assert sorted(path.name for path in tmp_path.iterdir()) == ["link.csv", "t.csv"]


HEAD = "time,cell,traffic\n2026-03-02T00:00:00Z,A,1\n2026-03-02T01:00:00Z,A,2\n"


@pytest.mark.parametrize(
    "text",
    [
        "Date;Cell;Volume\n02.03.2026;A;1,5\n",
        "",
        HEAD + "2026-03-02T02:00:00Z,A,1 234\n",
        HEAD + "2026-03-02T02:00:00+01:00,A,3\n",
        HEAD + "2026-02-30T02:00:00Z,A,3\n",
        HEAD + "2026-03-02T01:00:00Z,A,3\n",
        HEAD + "2026-03-02T02:07:00Z,A,3\n",
        HEAD + "2026-03-02T02:00:00Z,A ,3\n",
        HEAD + "2026-03-02T02:00:00Z,A\n",
        HEAD + "2026-04-02T02:00:00Z,A,3\n",
    ],
)
def test_any_other_file_is_sent_to_convert(edge, tmp_path, text):
    done = edge("forecast", saved(tmp_path / "t.csv", text), code=2)
    assert ("celltide convert" in done.stderr, done.stdout) == (True, "")


def test_a_bundle_of_version_1_is_sent_back_to_export(edge, data):
    old = Path(__file__).parents[2] / "formats/v1/model.ctide"
    assert "export its checkpoint again" in edge("forecast", data, "--bundle", old, code=2).stderr


def test_bench_inspect_and_size(edge, installed, bundle):
    assert [line.split()[0] for line in edge("bench", "--cells", "1,12", "--seconds", 0).stdout.splitlines()[2:]] == [
        "1",
        "12",
    ]
    assert "window: 336" in edge("inspect", bundle("tdanet")).stdout
    assert (installed() / "bin/celltide-edge").stat().st_size < 1.5e6


@pytest.mark.parametrize("board", BOARDS)
def test_an_emulated_board_gives_the_same_answers(cli, installed, run, data, bundle, board):
    arch, isas = BOARDS[board]
    if arch == "x86_64" != platform.machine():
        pytest.skip("there is no toolchain file for x86-64")
    program = (
        f"qemu-{arch}",
        "-cpu",
        board,
        installed("native" if arch == platform.machine() else arch) / "bin/celltide-edge",
    )
    assert f"instruction sets: {isas}\n" in run(*program, "inspect").stdout
    runs = [(["tdc", data], "tail_mean", 1e-3), (["idle", data, "--bundle", bundle("tgcn")], "confidence", 0.03)]
    runs.append((["idle", data, "--idle-below", 30, "--horizon", 6, "--precision", "fp32"], "confidence", 0.03))
    for name in ("auto", "tdanet", "ven", "fmlp", "moq", "gtcn", "amf-stgcn"):
        for precision, allowed in {"fp32": 1e-3, "int8": 0.03}.items():
            runs.append((["forecast", data, "--bundle", bundle(name), "--precision", precision], "forecast", allowed))
    for words, column, allowed in runs:
        found, expected = (
            [float(row[column]) for row in rows(text)] for text in (run(*program, *words).stdout, cli(*words).out)
        )
        assert found == pytest.approx(expected, rel=allowed, abs=allowed), words


def test_one_version_in_python_c_cmake_and_pkg_config(cli, edge, installed):
    version = celltide.__version__
    assert cli("--version").out == f"celltide {version}\n"
    assert edge("--version").stdout == f"celltide-edge {version}\n"
    assert f"Version: {version}\n" in next(installed().rglob("celltide.pc")).read_text()
    assert f'PACKAGE_VERSION "{version}"' in next(installed().rglob("celltide-config-version.cmake")).read_text()


def trained(once, name, data, *flags):
    checkpoint = once(f"{name}.ckpt", lambda path: must("train", data, "--model", "dlinear", *flags, "--out", path))
    return once(f"{name}.ctide", lambda path: must("export", checkpoint, "--out", path))


@pytest.fixture(scope="module")
def with_downtime(once):
    """Data with a counter of downtime, and a bundle that was trained with --gap-when on it."""
    values = np.dstack([waves(3, 500), np.zeros((3, 500))])
    values[1, -9:-1] = [0, 900]
    values[2, -1] = [0, 30]
    data = once("downtime.csv", lambda path: saved(path, panel_of(values, kpis=("traffic", "Výpadek s"))))
    flags = "--kpi", "traffic", "--gap-when", "Výpadek  S >= 30", "--gap-when", "traffic>1e6", "--steps", 5
    return data, trained(once, "downtime", data, *flags)


def test_a_bundles_gap_when_applies(cli, edge, with_downtime, tmp_path):
    data, bundle = with_downtime
    words = "forecast", data, "--bundle", bundle
    expected = cli(*words).out
    assert edge(*words).stdout == expected
    assert edge(*words, "--gap-when", "traffic<0").stdout == cli(*words, "--gap-when", "traffic<0").out != expected
    assert "gap when: Výpadek  S >= 30\n" in edge("inspect", bundle).stdout

    cli("convert", data, "--kpi", "traffic", "--gap-when", "Výpadek s", "--out", tmp_path / "applied.csv")
    assert edge("forecast", tmp_path / "applied.csv", "--bundle", bundle).stdout == expected
    assert "no column 'users'" in edge(*words, "--gap-when", "users", code=2).stderr
    respelled = saved(tmp_path / "t.csv", data.read_text().replace("Výpadek", "VÝPADEK"))
    assert "cannot tell" in edge("forecast", respelled, "--bundle", bundle, code=2).stderr


@pytest.mark.parametrize("level", [0, 1, 9])
def test_a_manifest_is_read_however_it_was_deflated(edge, with_downtime, tmp_path, level):
    _, bundle = with_downtime
    noise = np.random.default_rng(0).bytes(100_000).hex()
    with zipfile.ZipFile(bundle) as original, zipfile.ZipFile(tmp_path / "again.ctide", "w") as again:
        for name in set(PLANS.values()) & set(original.namelist()):
            again.writestr(name, original.read(name))
        before = {"noise": noise + 5000 * "=" + noise[-20_000:], "inner": {"gap_when": ["no"]}, '"': "gap_when"}
        manifest = json.dumps(before | json.loads(original.read("manifest.json")))
        again.writestr("manifest.json", manifest, zipfile.ZIP_DEFLATED, level)
    assert edge("inspect", tmp_path / "again.ctide").stdout == edge("inspect", bundle).stdout


def test_the_spells_of_unusual_can_be_excluded(cli, edge, tmp_path):
    values = waves(3, 400)
    values[0, -30:-20] = 0
    data = saved(tmp_path / "t.csv", panel_of(values, ["=Site=1,Cell=A", "Site=1,Cell=B", "C"]))
    edge("unusual", data, "--since", "2026-01-19", "--out", tmp_path / "spells.csv")
    patterns = saved(
        tmp_path / "patterns.csv", "cell,start,end\nB,2026-01-21,\n[AC],,2026-01-20T10:10Z\nD,2026-01-01,\n"
    )
    none = saved(tmp_path / "none.csv", "cell,start,end,kind,measured,expected\n")
    results = [edge("forecast", data, "--exclude", path).stdout for path in (tmp_path / "spells.csv", patterns, none)]
    assert results == [
        cli("forecast", data, "--exclude", path).out for path in (tmp_path / "spells.csv", patterns, none)
    ]
    assert len(set(results)) == 3


@pytest.mark.parametrize(
    ("flags", "table", "message"),
    [
        (["--exclude"], "start,end\n2026-01-09,2026-01-09\n", "table.csv:2: this span does not end after"),
        (["--exclude"], "start,end\n09.01.2026,\n", "table.csv:2: this program needs times in UTC"),
        (["--exclude"], "start,end,site\n2026-01-09,,z\n", "needs a header"),
        (["--cover-below", 9, "--cover"], "cell,cover\nz,z\n", "table.csv:2: cell 'z' cannot be its own cover"),
        (["--cover-below", 9, "--cover"], "cell,cover,factor\nz,a,\nz,a,2\n", "table.csv:3: cell 'z' has a second"),
        (["--cover-below", 9, "--cover"], "cell,cover,weight\nz,a,2\n", "needs the header"),
        (["--cover"], "cell,cover\nz,a\n", "with --cover-below"),
        (["--idle-below"], "cell,threshold\nz,5\n", "gave no threshold for '=cmd'"),
        (["--watts"], "cell,watts\nz,0\n", "table.csv:2: cell z needs one watts, above 0"),
        (["--keep-awake"], "cell\nz\ntypo*\n", "no cell matches 'typo*'"),
    ],
)
def test_a_small_table_that_is_wrong_is_refused(edge, awkward, tmp_path, flags, table, message):
    done = edge("idle", awkward, "--idle-below", 40, *flags, saved(tmp_path / "table.csv", table), code=2)
    assert (message in done.stderr, done.stdout) == (True, ""), done.stderr


def test_decisions_on_awkward_cells_print_what_python_prints(cli, edge, awkward, tmp_path):
    covers = saved(tmp_path / "covers.csv", 'cell,cover,factor\nz,\'=cmd,0.5\n"a,""b""",gone,\nlost,Zürich 1,2\n')
    watts = saved(tmp_path / "watts.csv", "cell,watts\nz,120\n")
    limits = saved(tmp_path / "limits.csv", "cell,threshold\nz,90\n'=cmd,150\n")
    sleep = "idle", awkward, "--idle-below", 45, "--horizon", "1d"
    for words in (
        (*sleep, "--cover", covers, "--cover-below", 400, "--watts", watts),
        (*sleep, "--keep-awake", "z, Z*", "--keep-awake", 'a,"b"', "--confidence", 0),
        ("congestion", awkward),
        ("congestion", awkward, "--above", limits, "--at-least", 3),
        ("unusual", awkward, "--since", "2026-01-07"),
    ):
        assert edge(*words).stdout == cli(*words).out
    assert "no limit for the cover" in edge(*sleep, "--cover", covers, "--cover-below", limits, code=2).stderr
