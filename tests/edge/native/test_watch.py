"""`celltide-edge watch`: its lines beside the commands' rows, odd feeds, crashes and full disks."""

import itertools
import json
import os
import platform
import random
import resource
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

import celltide
from celltide_bench.running import until
from making import panel_of, rows, saved, waves

CELLS = 3
STEPS = 200
FLAGS = "--horizon", 12, "--idle-below", 45, "--risk", 0.2, "--watts", 100
STORED = Path(__file__).parents[2] / "formats/v1"


@pytest.fixture(scope="module")
def feed(once):
    """A tidy file of hourly rows. At its end one cell is down, and another silent."""
    values = waves(CELLS, STEPS)
    values[0, -6:] = 0
    values[2, -4:] = np.nan
    return once("feed.csv", lambda path: saved(path, panel_of(values, ['=a,"b"\\', "Plzeň", "z"])))


@pytest.fixture(scope="module")
def steps(feed):
    """The feed's header, and then the text of each step's rows."""
    header, *lines = feed.read_text().splitlines(True)
    by_time = {}
    for line in lines:
        by_time[line[:20]] = by_time.get(line[:20], "") + line
    return header, list(by_time.values())


@pytest.fixture
def command(installed, tmp_path):
    def words(*flags, state="state"):
        program = installed() / "bin/celltide-edge"
        return [str(word) for word in (program, "watch", "--state", tmp_path / state, *FLAGS, *flags)]

    return words


@pytest.fixture
def watch(command, run):
    def watched(text, *flags, state="state", **process):
        return run(*command(*flags, state=state), input=text, **process)

    return watched


@pytest.fixture
def unbroken(watch, feed, once):
    return once("watched.jsonl", lambda path: saved(path, watch(feed.read_text(), state="whole").stdout)).read_text()


@pytest.fixture
def started(command, tmp_path):
    """Starts a `watch` that appends to out.jsonl, and stops it at the test's end."""
    processes = []

    def start(*flags, **options):
        with (tmp_path / "out.jsonl").open("ab") as out, (tmp_path / "err").open("ab") as err:
            processes.append(
                subprocess.Popen(command(*flags), stdin=subprocess.PIPE, stdout=out, stderr=err, **options)
            )
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait()
        process.stdin.close()


def send(process, text):
    os.write(process.stdin.fileno(), text.encode())


def parsed(text):
    return [json.loads(line) for line in text.splitlines()]


def as_texts(record):
    """A JSON object's values as CSV has them."""
    return {name: "" if value is None else str(value) for name, value in record.items()}


def stamp_of(step_text):
    return step_text[:20]


def test_the_lines_hold_what_the_commands_print(cli, watch, feed, steps):
    since = stamp_of(steps[1][-3])
    lines = parsed(watch(feed.read_text(), "--above", 90, "--congestion-horizon", "2d", "--since", since).stdout)
    lines.sort(key=lambda line: line["cell"])
    guarded = [{"cell": "'" * line["cell"].startswith("=") + line["cell"], "origin": line["origin"]} for line in lines]

    plans = [key | as_texts(line["sleep"]) for key, line in zip(guarded, lines, strict=True)]
    assert plans == rows(cli("idle", feed, *FLAGS, "--since", since).out)
    assert {"down", "silent"} <= {plan["reason"] for plan in plans}

    forecasts = rows(cli("forecast", feed, "--horizon", 12, "--above", 90, "--since", since).out)
    for column in ("forecast", "lower", "upper", "peak", "chance"):
        assert [value for line in lines for value in line[column]] == [float(row[column]) for row in forecasts]

    newest = [(key, line) for key, line in zip(guarded, lines, strict=True) if line["origin"] == stamp_of(steps[1][-1])]
    congestion = rows(cli("congestion", feed, "--above", 90, "--horizon", "2d").out)
    assert [key | as_texts(line["congestion"]) for key, line in newest] == sorted(
        congestion, key=lambda row: row["cell"]
    )
    spells = [{"cell": key["cell"]} | as_texts(spell) for key, line in newest for spell in line["unusual"]]
    assert spells == rows(cli("unusual", feed).out)
    assert [spell["kind"] for spell in spells] == ["drop", "silent"]


@pytest.mark.parametrize("name", ["gtcn", "amf-stgcn", "tgcn"])
def test_a_graph_model_is_watched(cli, installed, run, data, bundle, tmp_path, name):
    panel = celltide.read(data)
    fewer = saved(tmp_path / "t.csv", panel.with_cells(panel.cells[:3] + panel.cells[4:]))
    expected = rows(cli("idle" if name == "tgcn" else "forecast", fewer, "--bundle", bundle(name)).out)
    words = "watch", "--state", tmp_path / "state", "--bundle", bundle(name), "--since", expected[0]["origin"]
    lines = parsed(run(installed() / "bin/celltide-edge", *words, input=fewer.read_text()).stdout)
    newest = [line for line in lines if line["origin"] == expected[0]["origin"]]
    expected = [row for row in expected if row["cell"] != panel.cells[3]]
    if name == "tgcn":
        assert [line["sleep"]["confidence"] for line in newest] == [float(row["confidence"]) for row in expected]
    else:
        assert [value for line in newest for value in line["forecast"]] == [float(row["forecast"]) for row in expected]


def test_a_feed_may_be_cut_anywhere_and_sent_again(watch, feed, unbroken):
    header, *lines = feed.read_text().splitlines(True)
    cuts = [0, 10, 11, 300, 302, len(lines) - 7, len(lines)]
    parts = [watch(header + "".join(lines[start:end])).stdout for start, end in itertools.pairwise(cuts)]
    assert "".join(parts) == unbroken
    assert len(unbroken.splitlines()) == CELLS * STEPS
    assert watch(feed.read_text()).stdout == ""


def test_kills_lose_no_line_and_repeat_none(started, steps, unbroken, tmp_path):
    header, texts = steps
    out = saved(tmp_path / "out.jsonl", "")
    moments = random.Random(1)
    for _ in range(12):
        written = out.read_text().count("\n") // CELLS
        process = started("--step", "1h")
        send(process, header + "".join(texts[written : written + 14]))
        until(lambda written=written: out.read_text().count("\n") > CELLS * written)
        time.sleep(moments.uniform(0, 0.01))
        process.kill()
        process.wait()
    process = started()
    process.communicate((header + "".join(texts)).encode())
    assert out.read_text() == unbroken
    assert sorted(path.name for path in tmp_path.glob("state*")) == ["state", "state.lock"]


def test_lines_that_were_due_come_at_the_next_start(command, watch, steps, unbroken, tmp_path):
    header, texts = steps
    out = saved(tmp_path / "out.jsonl", watch(header + "".join(texts[:100])).stdout)
    with Path("/dev/full").open("wb") as full:
        done = subprocess.run(command(), input=(header + texts[100]).encode(), stdout=full, stderr=subprocess.PIPE)
    assert (done.returncode, b"No space left" in done.stderr) == (2, True)
    with out.open("ab") as file:
        file.write(unbroken.encode()[out.stat().st_size :][:700])  # as a crash in the midst of a write leaves it
        file.flush()
        subprocess.run(command(), input=(header + "".join(texts[101:])).encode(), stdout=file, check=True)
    assert out.read_text() == unbroken


def limited_to(size):
    """Files cannot grow past this size, as on a full disk."""
    return lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))


def test_a_full_disk_leaves_the_last_state_whole(watch, steps, unbroken, tmp_path):
    header, texts = steps
    first = watch(header + "".join(texts[:100])).stdout
    before = (tmp_path / "state").read_bytes()
    done = watch(header + "".join(texts[100:150]), preexec_fn=limited_to(500), code=2)
    assert f"send the rows from {stamp_of(texts[99])} on again" in done.stderr
    assert unbroken.startswith(first + done.stdout) and len(done.stdout.splitlines()) == 50 * CELLS
    assert (tmp_path / "state").read_bytes() == before
    assert not (tmp_path / "state.tmp").exists()
    assert first + watch(header + "".join(texts[100:])).stdout == unbroken


def test_the_state_catches_up_once_there_is_room(command, watch, steps, unbroken):
    header, texts = steps
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(command(), **pipes, preexec_fn=limited_to(500)) as process:
        send(process, header + "".join(texts[:60]))
        first = b"".join(process.stdout.readline() for _ in range(60 * CELLS))
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        second, messages = process.communicate(texts[60].encode())
    assert (process.returncode, messages.count(b"cannot be written"), messages.count(b"written again")) == (0, 1, 1)
    assert (first + second).decode() + watch(header + "".join(texts[61:])).stdout == unbroken


def test_a_full_disk_leaves_no_cut_line(started, steps, unbroken, tmp_path):
    header, texts = steps
    for limit, status in ((30_000, 2), (resource.RLIM_INFINITY, 0)):
        process = started(preexec_fn=limited_to(limit))
        process.communicate((header + "".join(texts)).encode())
        assert process.returncode == status
        assert (tmp_path / "out.jsonl").read_text().endswith("}\n")
    assert (tmp_path / "out.jsonl").read_text() == unbroken


def test_a_live_step_needs_no_later_row(started, watch, steps, tmp_path):
    header, texts = steps
    out = tmp_path / "out.jsonl"
    process = started("--wait", "1s")
    send(process, header + "".join(texts[:5]))
    until(lambda: out.read_text().count("\n") == 5 * CELLS)
    assert "in use by another" in watch("", code=2).stderr
    send(process, texts[5].splitlines(True)[0])
    until(lambda: out.read_text().count("\n") == 6 * CELLS)
    assert [line["measured"] is None for line in parsed(out.read_text())[-CELLS:]] == [False, True, True]
    process.send_signal(signal.SIGTERM)
    assert process.wait() == 0


def test_late_rows_and_corrections_count_from_the_next_step(watch, steps, unbroken):
    header, texts = steps
    wrong = "".join(line.rpartition(",")[0] + ",77\n" for line in texts[102].splitlines())
    done = watch(header + "".join([*texts[:101], wrong, texts[103], texts[101], texts[102], *texts[104:]]))
    assert "6 rows came after their step" in done.stderr
    assert done.stdout.splitlines()[-96 * CELLS :] == unbroken.splitlines()[-96 * CELLS :]


@pytest.mark.parametrize(
    ("intruder", "warning"),
    [
        ("2036-01-01T00:00:00Z,z,5\n", "long after the others"),
        ("2026-01-10T00:00:00Z,z,5\n2026-01-10T01:00:00Z,z,5\n", "long after the others"),
        ("2026-01-06T00:07:00Z,z,5\n", "whole number of the model's steps"),
        ("2006-01-06T00:00:00Z,z,5\n", "older than the history"),
        ("yesterday,z,5\n", "not an ISO time"),
        ("2026-01-06T00:00:00Z,z,1,5\n", "not a plain row"),
        ("2026-01-06T00:00:00Z,z\0,5\n", "not a plain row"),
        ("2026-01-06T00:00:00Z,Total,5\n", "totals"),
        ("x" * 200_000 + "\n", "too long"),
        ("2026-01-09T00:00:00Z,z,\n2026-01-05T03:00:00Z,z,\n\r\ntime,cell,traffic\n", ""),
    ],
    ids=lambda value: repr(value[:24]),
)
def test_a_bad_row_changes_nothing(watch, steps, unbroken, intruder, warning):
    header, texts = steps
    done = watch(header + "".join([*texts[:30], intruder, *texts[30:40]]))
    assert done.stdout.splitlines() == unbroken.splitlines()[: 40 * CELLS]
    assert warning in done.stderr if warning else "passed over" not in done.stderr


def test_a_feed_goes_on_after_an_outage_and_takes_a_new_cell(cli, watch, steps, tmp_path):
    header, texts = steps
    watch(header + "".join(texts[:100]))
    assert len(watch(header + texts[150]).stdout.splitlines()) == CELLS
    newcomer = f"{stamp_of(texts[151])},new,5\n"
    lines = parsed(watch(header + texts[151] + newcomer).stdout)
    whole = saved(tmp_path / "t.csv", header + "".join([*texts[:100], *texts[150:152], newcomer]))
    expected = rows(cli("forecast", whole, "--horizon", 12).out)
    assert [value for line in lines for value in line["forecast"]] == [float(row["forecast"]) for row in expected]
    assert [line["sleep"]["reason"] for line in lines if line["cell"] == "new"] == ["new"]


def test_gaps_and_the_kind_are_the_commands(cli, watch, tmp_path):
    values = np.dstack([np.minimum(1.3 * waves(2, 120), 100), waves(2, 120, seed=1)])
    path = saved(tmp_path / "t.csv", panel_of(values, kpis=("prb_util_pct", "down")))
    spans = saved(tmp_path / "spans.csv", "cell,start,end\n*1,2026-01-09T03:30:00Z,2026-01-09T20:00:00Z\n")
    flags = "--gap-when", "down>90", "--exclude", spans
    lines = parsed(watch(path.read_text(), *flags).stdout)[-2:]
    expected = rows(cli("forecast", path, "--horizon", 12, *flags).out)
    assert [value for line in lines for value in line["upper"]] == [float(row["upper"]) for row in expected]


def test_a_state_that_does_not_fit_is_refused_and_kept(watch, steps, tmp_path):
    header, texts = steps
    assert "--step 15min" in watch(header + texts[0], code=2).stderr
    watch(header + "".join(texts[:5]))
    good = (tmp_path / "state").read_bytes()
    assert "step of 3600 s" in watch("", "--step", "15min", code=2).stderr
    assert "holds 'traffic'" in watch("time,cell,users\n", code=2).stderr
    assert "not tidy CSV" in watch(texts[5], code=2).stderr
    assert (tmp_path / "state").read_bytes() == good
    for damaged, message in ((good[:-1], "checksum"), (header.encode(), "not the saved state")):
        saved(tmp_path / "state", damaged)
        assert message in watch(header + texts[5], code=2).stderr
        assert (tmp_path / "state").read_bytes() == damaged


def test_the_stored_state_of_version_1_opens_whole(cli, installed, run, tmp_path):
    """It holds data.csv but for its last step, with the second cell's last four readings left out."""
    header, *lines = (STORED / "data.csv").read_text().splitlines(True)
    state = saved(tmp_path / "state", (STORED / "monitor.state").read_bytes())
    done = run(installed() / "bin/celltide-edge", "watch", "--state", state, input=header + lines[-2])
    held = saved(tmp_path / "t.csv", header + "".join(lines[:-10] + lines[-10::2]))
    first, second = parsed(done.stdout)
    expected = rows(cli("forecast", held).out)
    assert first["forecast"] + second["forecast"] == [float(row["forecast"]) for row in expected]
    assert [spell["start"] for spell in second["unusual"] if spell["kind"] == "silent"] == [stamp_of(lines[-9])]


def test_an_emulated_board_goes_on_from_this_machines_state(installed, run, watch, steps, unbroken, tmp_path):
    if platform.machine() == "aarch64":
        pytest.skip("this machine is one")
    header, texts = steps
    watch(header + "".join(texts[:-10]))
    saved(tmp_path / "copy", (tmp_path / "state").read_bytes())
    board = "qemu-aarch64", "-cpu", "cortex-a53", installed("aarch64") / "bin/celltide-edge", "watch", *FLAGS, "--state"
    whole = run(*board, tmp_path / "copy", input=header + "".join(texts[-10:])).stdout

    out = tmp_path / "out.jsonl"
    words = [str(word) for word in (*board, tmp_path / "state")]
    with out.open("ab") as file:
        with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=file) as process:
            send(process, header + "".join(texts[-10:]))
            until(lambda: out.read_text().count("\n") > 3 * CELLS)
            process.kill()
        subprocess.run(words, input=(header + "".join(texts[-10:])).encode(), stdout=file, check=True)
    assert out.read_text() == whole
    for line, expected in zip(parsed(whole), parsed(unbroken)[-10 * CELLS :], strict=True):
        assert line["forecast"] == pytest.approx(expected["forecast"], rel=0.03, abs=0.03)
        assert line["sleep"]["risk"] == pytest.approx(expected["sleep"]["risk"], abs=0.1)
        assert [spell["start"] for spell in line["unusual"]] == [spell["start"] for spell in expected["unusual"]]
