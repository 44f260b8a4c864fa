"""Tables as dashboards, reports and scripts write them. All names and values are made up."""

import pytest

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
