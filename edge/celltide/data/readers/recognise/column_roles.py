"""Recognises what each of a table's columns holds, from its first rows. Nothing here reads the whole table."""

from pathlib import Path

from celltide.data.readers.file_contents import Row
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.recognise.cell_columns import find_cell
from celltide.data.readers.recognise.counter_column import find_counter
from celltide.data.readers.recognise.header import Layout
from celltide.data.readers.recognise.influx_columns import find_influx_columns
from celltide.data.readers.recognise.row_notes import find_notes
from celltide.data.readers.recognise.sample import Sample
from celltide.data.readers.recognise.time_columns import find_time
from celltide.data.readers.recognise.value_columns import find_values


def recognise(path: Path, layout: Layout, rows: list[Row], options: ReadOptions) -> Layout:
    """Gives each of the header's columns its role in `layout`, and returns that. `rows` are the table's first rows."""
    table = Sample(path, layout, rows, options)
    # Each step chooses among the columns that the steps before it left.
    find_time(table)
    find_influx_columns(table)
    find_notes(table)
    find_counter(table)
    find_cell(table)
    find_values(table)
    return layout
