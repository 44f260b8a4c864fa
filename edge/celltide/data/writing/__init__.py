"""Writes results, whole or not at all, in the format that the file's ending names."""

from celltide.data.writing.endings import check_writable, text_output
from celltide.data.writing.names import escape, spaced, unescape
from celltide.data.writing.reports import plain, table, write_json, write_text
from celltide.data.writing.tables import write_columns, write_csv, write_tidy
from celltide.data.writing.text_tables import numbers
from celltide.data.writing.whole_files import whole_file

__all__ = [
    "check_writable",
    "escape",
    "numbers",
    "plain",
    "spaced",
    "table",
    "text_output",
    "unescape",
    "whole_file",
    "write_columns",
    "write_csv",
    "write_json",
    "write_text",
    "write_tidy",
]
