"""`celltide.onnx_inputs`: the feed for a plain ONNX file."""

from __future__ import annotations

from collections.abc import Sequence

from numpy.typing import ArrayLike

from celltide.api.keywords import PathName, Table
from celltide.api.wording import public
from celltide.arrays import Array
from celltide.data.graph import read_graph
from celltide.data.readers.options import ReadOptions
from celltide.errors import as_path
from celltide.runtime.model import Origin
from celltide.runtime.plain_file import read_plain_file


@public()
def onnx_inputs(
    file: PathName,
    history: ArrayLike,
    origin: Origin,
    *,
    cells: Sequence[str] | None = None,
    graph: Table | None = None,
) -> dict[str, Array]:
    """Makes the inputs of a plain ONNX file from raw histories, so that the file gives its bundle's answers.

    It screens wild readings, fills gaps and works out the local clock, as a bundle does. It needs no ONNX library.

    Args:
        file: An ONNX file from `export`. Its metadata holds the step, the window and the time zone.
        history: Raw values as (cells, steps), the newest last, with NaN for gaps. It is padded or cut to the file's
            window. A model of several KPIs takes (cells, steps, KPIs).
        origin: The start of the history's last interval. A time with no offset is UTC.
        cells: The names of the history's rows, which only a graph model needs. The default is its own cells, in order.
        graph: A table `source,target[,weight][,time]`, in place of a graph model's own graph.

    Returns:
        An array for each of the file's inputs, by name. Its rows are those of the history.

    Example:
        >>> celltide.export("starter", out="starter.onnx", step="1h", horizon="1d")
        >>> panel = celltide.read("kpis.csv", step="1h")
        >>> feed = celltide.onnx_inputs("starter.onnx", panel.series(), panel.times[-1])
    """
    plain_file = read_plain_file(as_path(file, "file"))
    if graph is None:
        return plain_file.feed(history, origin, cells)
    options = ReadOptions(timezone=plain_file.manifest.task.timezone)
    return plain_file.feed(history, origin, cells, read_graph(graph, options=options))
