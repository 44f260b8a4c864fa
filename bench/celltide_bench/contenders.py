"""Ways to run one bundle: its engines, and the peers. As a script, one of them runs once, in a fresh process."""

import sys
from pathlib import Path
from typing import NamedTuple

from celltide.runtime.bundle import Bundle
from celltide.runtime.graph_model import GraphModel
from celltide.runtime.loading import open_model
from celltide.runtime.model import Model
from celltide_bench.inputs import ORIGIN, bare_graph, feeds_of, graph_of, has_own_cells, history_of, opened
from celltide_bench.peers import PEERS, Call


class Contender(NamedTuple):
    engine: str  # one of ours, a peer, or "pytorch"
    precision: str
    bare: bool = False  # a peer, called on its own with gap-free windows


def _forecasting(model: Model, bundle: Bundle, cells: int, horizon: int | None) -> Call:
    """The call that users make: a raw history in, and the forecast, the band and the flag out."""
    history = history_of(bundle, cells)
    graph = graph_of(bundle, cells)
    forecast = model.forecast  # looked up once, outside the timed call
    if not graph or not isinstance(model, GraphModel):
        return lambda: forecast(history, ORIGIN, horizon=horizon)
    if not has_own_cells(bundle):
        model.use_graph(graph)
    if bundle.manifest.idle:
        return lambda: model.idle(history, ORIGIN, graph.cells)
    return lambda: forecast(history, ORIGIN, graph.cells, horizon=horizon)


def _pytorch(checkpoint: Path, cells: int, steps: int, threads: int) -> Call:
    """The network alone, on inputs that are already standardised."""
    import torch

    from celltide_export.probe import made_up
    from celltide_training.checkpoint import Checkpoint
    from celltide_training.windows import Batcher

    torch.set_num_threads(threads)
    saved = Checkpoint.load(checkpoint)
    network = saved.network()
    _, sample = made_up(saved.manifest, cells, 0, steps)
    batch = Batcher(network, saved.manifest)(sample)
    return torch.inference_mode()(lambda: network.outputs(batch))


def prepared(
    bundle: Bundle,
    contender: Contender,
    cells: int,
    threads: int = 1,
    max_cells: int | None = None,
    checkpoint: Path | None = None,
    horizon: int | None = None,
) -> Call:
    """A function that makes one forecast of so many made-up cells, and does nothing else."""
    if not contender.bare:
        model = open_model(bundle, contender.engine, contender.precision, threads, max_cells)
        return _forecasting(model, bundle, cells, horizon)
    steps = horizon or bundle.manifest.task.horizon
    if checkpoint and contender.engine == "pytorch":
        return _pytorch(checkpoint, cells, steps, threads)
    graph = bare_graph(bundle, contender.precision, steps)
    return PEERS[contender.engine].prepare(graph, feeds_of(bundle, cells, steps), threads)


def _run_once(arguments: list[str]) -> None:
    """The arguments are those of `prepared`, as text. A size of 0 stands for None."""
    path, engine, precision, bare, cells, threads, max_cells, horizon, checkpoint = arguments
    call = prepared(
        opened(Path(path)),
        Contender(engine, precision, bare == "True"),
        cells=int(cells),
        threads=int(threads),
        max_cells=int(max_cells) or None,
        checkpoint=Path(checkpoint),
        horizon=int(horizon) or None,
    )
    call()


if __name__ == "__main__":
    _run_once(sys.argv[1:])
