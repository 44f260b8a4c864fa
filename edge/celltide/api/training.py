"""`celltide.train` and `celltide.export`. The work is done in celltide_export, which needs the `train` extra."""

from __future__ import annotations

from collections.abc import Mapping

from celltide.api.entry_points import call_installed
from celltide.api.keywords import (
    Data,
    Duration,
    Limit,
    ModuleLike,
    PathName,
    ReadingKeywords,
    Steps,
    Table,
    Time,
    Unpack,
)
from celltide.api.results import Trained
from celltide.api.wording import public


@public(ReadingKeywords, also=("from", "from_", "no_augment"))
def train(
    data: Data,
    out: PathName | None = None,
    *,
    model: str | type | None = None,
    horizon: Steps | None = None,
    until: Time | None = None,
    resume: bool | PathName | None = None,
    start_from: PathName | None = None,
    window: Duration | None = None,
    set: Mapping[str, object] | None = None,
    max_kb: float | None = None,
    max_us: float | None = None,
    scaling: float | None = None,
    penalty: str | None = None,
    graph: Table | None = None,
    idle_below: Limit | None = None,
    seed: int | None = None,
    minutes: float | None = None,
    steps: int | None = None,
    batch: int | None = None,
    learning_rate: float | None = None,
    validation: float | None = None,
    last_pass: float | None = None,
    augment: bool | None = None,
    device: str | None = None,
    threads: int = 1,
    **keywords: Unpack[ReadingKeywords],
) -> Trained:
    """Trains a model, and writes a checkpoint. What is left as None is an earlier checkpoint's, or else the default.

    Args:
        data: A path, a Panel, a frame of pandas, Polars or Arrow, or a list of those.
        out: The checkpoint to write. It must be given.
        model: A model's name from docs/models.md, or the class of your own network. The default is "auto".
        horizon: How far ahead to train for: a number of steps, or a span such as "1d". The default is 2 steps.
        until: Trains only on the rows before this time.
        resume: Goes on with a stopped run: True for the one in `out`, or a checkpoint's path.
        start_from: Fine-tunes the model in this checkpoint, as `--from` does.
        window: How much history the model sees. The default is "14d"; auto takes "28d" at steps from 30 minutes up.
        set: The model's settings from docs/models.md, such as {"hidden": 32}.
        max_kb: For auto, the largest bundle in kB. The default is 1000.
        max_us: For auto, the longest forecast of one cell on this machine, in microseconds.
        scaling: For fmlp: below 1, peaks are forecast higher. The default is 0.8.
        penalty: For moq: "mask", "noise" or "none". The default is "mask".
        graph: For auto, amf-stgcn, gtcn and tgcn: a table of neighbours, as `make_graph` gives.
        idle_below: For tgcn: a step is idle below this load. It is a number, or a table `cell,threshold`.
        seed: Seeds the first weights and the order of the windows. The default is 0.
        minutes: The longest that the run may take.
        steps: How many steps the optimizer takes. By default the model and the amount of data decide.
        batch: How many windows one step sees. The default is 256.
        learning_rate: The optimizer's learning rate. The default is the model's.
        validation: The share of the days, from the end, that validates. The default is 0.15.
        last_pass: Further steps over all days, as a share of `steps`. The default is 0.15.
        augment: False trains on the windows as they are.
        device: "cpu", "cuda", or one GPU such as "cuda:1". The default is a GPU if there is one.
        threads: How many threads PyTorch uses.
        **keywords: How to read the data, as `celltide.Keywords` explains.

    Returns:
        A dict with the `model`'s name, its number of `parameters`, its `validation` scores beside the naive rules',
        and whether the run `finished`.

    Example:
        >>> trained = celltide.train("kpis.csv", out="city.ckpt", model="dlinear", until="2026-01-20", steps=100)
    """
    return call_installed(
        "train",
        data,
        out,
        model=model,
        horizon=horizon,
        until=until,
        resume=resume,
        start_from=start_from,
        window=window,
        set=set,
        max_kb=max_kb,
        max_us=max_us,
        scaling=scaling,
        penalty=penalty,
        graph=graph,
        idle_below=idle_below,
        seed=seed,
        minutes=minutes,
        steps=steps,
        batch=batch,
        learning_rate=learning_rate,
        validation=validation,
        last_pass=last_pass,
        augment=augment,
        device=device,
        threads=threads,
        **keywords,
    )


@public(ReadingKeywords)
def export(
    checkpoint: PathName | ModuleLike,
    out: PathName | None = None,
    *,
    precision: str = "auto",
    model: str | type | None = None,
    tensorrt: bool = False,
    triton: PathName | None = None,
    horizon: Steps | None = None,
    max_cells: int | None = None,
    data: Data | None = None,
    window: Steps | None = None,
    standardised: bool = False,
    until: Time | None = None,
    **keywords: Unpack[ReadingKeywords],
) -> None:
    """Turns a trained network into a bundle or a plain ONNX file. Nothing is written unless that agrees with it.

    Args:
        checkpoint: A checkpoint from `train`, or a network that was trained elsewhere: a `torch.nn.Module`, a model of
            NeuralForecast, or a file that ends in .onnx. For a plain file, it may also be a bundle, or "starter".
        out: The bundle to write, or the plain file if it ends in .onnx. Only `triton` makes it optional.
        precision: The bundle's default: "auto", "int8" or "fp32". "auto" keeps in float the layers that int8 would
            harm, and "int8" fails if there are any. For a plain file, "auto" is "fp32", and there is "fp16" too.
        model: The class of your own network, as `train` was given it. A checkpoint holds no code.
        tensorrt: Also builds a TensorRT engine, and writes it beside the bundle.
        triton: A Triton model repository, into which the plain file is written with its configuration.
        horizon: How far ahead the plain file forecasts. The default is the bundle's.
        max_cells: The most cells in one call, for Triton and trtexec. The default is 1,024.
        data: For a network that was trained elsewhere. It gives the step, and the errors that bands are made from.
        window: How much history that network reads: a number of steps, or a span such as "2d".
        standardised: That network takes and gives deviations from its window's mean, in place of raw values.
        until: Uses only the rows of `data` before this time.
        **keywords: How to read the data, as `celltide.Keywords` explains. Without data, `step`, `timezone` and `kind`
            are those of the plain file. By default they are the bundle's, and the starter's step is an hour.

    Example:
        >>> celltide.export("city.ckpt", out="city.ctide")
    """
    call_installed(
        "export",
        checkpoint,
        out,
        precision=precision,
        model=model,
        tensorrt=tensorrt,
        triton=triton,
        horizon=horizon,
        max_cells=max_cells,
        data=data,
        window=window,
        standardised=standardised,
        until=until,
        **keywords,
    )
