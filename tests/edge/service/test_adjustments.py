"""The service applies --exclude and --groups as the commands do."""

import pytest

import celltide
from celltide_training.simulation.files import counter_file
from making import as_numbers, panel_of, rows, saved, waves


def test_spans_and_groups_give_the_batch_commands_forecasts(box, cli, tmp_path, caplog):
    works = saved(tmp_path / "works.csv", "cell,start,end\nc000,2026-01-06,2026-01-07\n")
    sites = saved(tmp_path / "sites.csv", "cell,group\nc000,North\nc001,North\nc002,South\n")
    panel = panel_of(waves(4, 124))
    box.start(exclude=works, groups=sites)

    def after(steps, cells=panel.cells):
        for step in steps:
            name, text = counter_file(panel.with_cells(cells), step)
            box.land(name, text)
        return as_numbers(box.served())

    def batch():
        return as_numbers(rows(cli("forecast", box.watched, "--exclude", works, "--groups", sites).out))

    assert after(range(120)) == batch()
    assert {row[0] for row in batch()} == {"North", "South"}
    assert after([120], ["c000", "c002"]) == batch()  # North lacks a cell, which must not look like a drop

    saved(works, "start,end\n2026-01-08,2026-01-09 12:00\n")
    assert after([121]) == batch()

    saved(works, "start,end\nsoon,later\n")
    served = after([122])
    assert "kept the earlier --exclude" in caplog.text
    saved(works, "start,end\n2026-01-08,2026-01-09 12:00\n")
    assert served == batch()


def test_a_bad_table_is_refused_at_the_start(box, tmp_path):
    with pytest.raises(celltide.CelltideError, match="expected the columns start,end"):
        box.start(exclude=saved(tmp_path / "works.csv", "cell,day\nA,2026-01-05\n"))
