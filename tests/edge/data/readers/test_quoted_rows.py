"""Tidy files with quotes take the reader in C, and it gives what the general reader gives."""

import csv
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import celltide
from celltide import _native
from making import saved

TIMES = [f"2026-03-02T{hour:02}:00:00Z" for hour in range(4)]
NAMES = st.sampled_from(["A", "Site=1,Cell=2", "SubNetwork=North,MeContext=7,Cell=é", 'say "b"', '"', "7,", " A"])
NUMBERS = st.just("") | st.floats(width=32, allow_infinity=False).map(repr) | st.decimals(0, 9999, places=3).map(str)
ODD_FIELDS = st.text('"",,1.e- \n', max_size=6)
QUOTING = st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])


def as_csv(rows, quoting, line_end="\n"):
    text = io.StringIO()
    csv.writer(text, quoting=quoting, lineterminator=line_end).writerows([("time", "cell", "traffic"), *rows])
    return text.getvalue()


def outcome(path):
    try:
        panel = celltide.read(path)
    except celltide.CelltideError as error:
        return str(error)
    return panel.cells, panel.first, panel.period, panel.kinds, np.nan_to_num(panel.values, nan=-1.5).tobytes()


def read_both_ways(path):
    """Checks that both readers agree, and returns whether the one in C took the file."""
    read_tidy = _native.read_tidy
    results = []

    def watched(*arguments):
        results.append(read_tidy(*arguments))
        return results[-1]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_native, "read_tidy", watched)
        fast = outcome(path)
        patch.setattr(_native, "read_tidy", lambda *_: None)
        assert fast == outcome(path)
    return any(results)


@settings(max_examples=100)
@given(
    st.lists(st.tuples(st.sampled_from(TIMES), NAMES, NUMBERS), max_size=6), QUOTING, st.sampled_from(["\n", "\r\n"])
)
def test_what_a_csv_writer_quotes_is_read_in_c(tmp_path, rows, quoting, line_end):
    plain_rows = [(time, "Site=0,Cell=0", "1") for time in TIMES]
    assert read_both_ways(saved(tmp_path / "t.csv", as_csv(plain_rows + rows, quoting, line_end)))


@settings(max_examples=200)
@given(ODD_FIELDS | st.just("B"), ODD_FIELDS | st.just("2"), QUOTING)
def test_stray_quotes_are_read_alike_or_left_to_python(tmp_path, name, number, quoting):
    plain_rows = as_csv([(time, "Site=0,Cell=0", "1") for time in TIMES], quoting)
    read_both_ways(saved(tmp_path / "t.csv", f"{plain_rows}{TIMES[0]},{name},{number}\n"))


def test_many_long_names_in_any_order_keep_their_rows():
    names = [f"SubNetwork=North,MeContext={number},Cell=1" for number in range(3000)]
    order = np.random.default_rng(0).integers(len(names), size=10_000)
    block = "".join(f'"{names[number]}","{number}"\n' for number in order).encode()
    (texts, codes), (_, values) = _native.read_tidy([block], "tn")
    assert [texts[code] for code in codes] == [names[number] for number in order]
    assert len(texts) == len(set(order))
    assert values.tolist() == order.tolist()
