"""What the functions that take or give a table have in common."""

from collections.abc import Iterable, Mapping
from typing import Any

from celltide.api.keywords import Frame
from celltide.data.columns import Columns
from celltide.runtime.inputs import Inputs
from celltide.runtime.model import Model


def frame_like(data: object, parts: Iterable[Columns]) -> Frame:
    """The parts as one frame, of the library that `data` is in. Of several frames, the first decides."""
    from celltide.data.frames import as_frame

    if isinstance(data, list | tuple) and data:
        data = data[0]
    return as_frame(parts, data)


def needs_kpi_column(inputs: Inputs, model: Model) -> bool:
    """Whether the model runs on several KPIs in turn, so that each row must say which one it is about."""
    return len(inputs.options.expressions) > 1 and len(model.manifest.task.kpis) <= 1


def column_names(table: Any) -> list[str]:
    """The names of the columns of a frame or a dict. Anything else has none."""
    if isinstance(table, Mapping):
        return list(table)
    if hasattr(type(table), "column_names"):  # Arrow, whose `columns` are the values
        return list(table.column_names)
    return list(getattr(table, "columns", ()))
