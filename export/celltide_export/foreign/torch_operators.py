"""Teaches PyTorch's exporter the operations that forecasters use and that it cannot write as ONNX."""

import functools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


def _ordered(values: Tensor, dim: int) -> Tensor:
    """From the smallest up."""
    return values.topk(int(values.shape[dim]), dim).values.flip(dim)


def _median(values: Tensor, dim: int | None = None, keepdim: bool = False) -> Any:
    """The lower of the two middle values, as PyTorch takes it. A window has no gap, so this serves `nanmedian` too."""
    if dim is None:
        return _median(values.flatten(), 0).values
    return _kth_smallest(values, (int(values.shape[dim]) + 1) // 2, dim, keepdim, torch.return_types.median)


def _kth_smallest(
    values: Tensor, k: int, dim: int = -1, keepdim: bool = False, result: Any = torch.return_types.kthvalue
) -> Any:
    count = int(values.shape[dim]) - k + 1
    picked = [part.narrow(dim, count - 1, 1) for part in values.topk(count, dim)]
    return result([part if keepdim else part.squeeze(dim) for part in picked])


def _quantile(
    values: Tensor, q: Any, dim: int | None = None, keepdim: bool = False, interpolation: str = "linear"
) -> Any:
    if interpolation != "linear" or dim is None:
        return NotImplemented
    ordered = _ordered(values, dim)

    def at_level(level: float) -> Tensor:
        rank = level * (int(values.shape[dim]) - 1)
        below = ordered.narrow(dim, math.floor(rank), 1)
        above = ordered.narrow(dim, math.ceil(rank), 1)
        quantile = below + (above - below) * (rank % 1)
        return quantile if keepdim else quantile.squeeze(dim)

    levels = q.tolist() if isinstance(q, Tensor) else q
    return torch.stack([at_level(level) for level in levels]) if isinstance(levels, list) else at_level(levels)


def _mean_of_numbers(values: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor:
    is_number = ~values.isnan()
    return torch.where(is_number, values, 0.0).sum(dim, keepdim) / is_number.float().sum(dim, keepdim)


def _rms_norm(
    values: Tensor, normalized_shape: list[int], weight: Tensor | None = None, eps: float | None = None
) -> Tensor:
    mean_square = (values * values).mean(list(range(-len(normalized_shape), 0)), keepdim=True)
    normalised = values / (mean_square + (torch.finfo(values.dtype).eps if eps is None else eps)).sqrt()
    return normalised if weight is None else normalised * weight


def _differences(values: Tensor, n: int = 1, dim: int = -1, prepend: Any = None, append: Any = None) -> Tensor:
    values = torch.cat([part for part in (prepend, values, append) if part is not None], dim)
    for _ in range(n):
        length = int(values.shape[dim]) - 1
        values = values.narrow(dim, 1, length) - values.narrow(dim, 0, length)
    return values


def _adaptive_pool(reduce: Callable[..., Tensor]) -> Callable[..., Any]:
    """The exporter knows only the sizes that divide the input's."""

    def pool(values: Tensor, output_size: Any, return_indices: bool = False) -> Any:
        length = int(values.shape[-1])
        count = int(output_size[0] if isinstance(output_size, list | tuple) else output_size)
        if return_indices or (length % count == 0 and values.ndim > 2):
            return NotImplemented
        parts = [
            values[..., index * length // count : math.ceil((index + 1) * length / count)] for index in range(count)
        ]
        return torch.cat([reduce(part, -1, keepdim=True) for part in parts], -1)

    return pool


def _patches(values: Tensor, dimension: int, size: int, step: int) -> Tensor:
    """`unfold` as one selection. The exporter's own fails where it has lost track of the input's size."""
    axis = dimension % values.ndim
    starts = range(0, int(values.shape[axis]) - size + 1, step)
    places = torch.tensor([start + offset for start in starts for offset in range(size)])
    shape = list(values.shape)
    shape[axis : axis + 1] = [len(starts), size]
    order = [other for other in range(len(shape)) if other != axis + 1]
    return values.index_select(axis, places).reshape(shape).permute(*order, axis + 1)


def _lacks_a_batch(function: Any, arguments: Any) -> bool:
    """Whether it pools or convolves (channels, time). PyTorch allows that, but writes invalid ONNX for it."""
    slides = getattr(function, "__name__", "") in ("avg_pool1d", "max_pool1d", "conv1d", "conv_transpose1d")
    return slides and bool(arguments) and arguments[0].ndim == 2


def _with_a_batch(function: Callable[..., Tensor], values: Tensor, *arguments: Any, **keywords: Any) -> Tensor:
    return function(values[None], *arguments, **keywords)[0]


# By the name of PyTorch's function or method. One that gives NotImplemented leaves that call to PyTorch.
_REPLACEMENTS: dict[str, Callable[..., Any]] = {
    "median": _median,
    "nanmedian": _median,
    "kthvalue": _kth_smallest,
    "quantile": _quantile,
    "nanmean": _mean_of_numbers,
    "rms_norm": _rms_norm,
    "diff": _differences,
    "expm1": lambda values: values.exp() - 1,
    "asinh": lambda values: values.sign() * (values.abs() + (values * values + 1).sqrt()).log(),
    "arcsinh": lambda values: _REPLACEMENTS["asinh"](values),
    "sinh": lambda values: (values.exp() - (-values).exp()) / 2,
    "adaptive_avg_pool1d": _adaptive_pool(torch.mean),
    "adaptive_max_pool1d": _adaptive_pool(torch.amax),
}


class _Replacing(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        keywords = dict(kwargs or {})
        replacement = _REPLACEMENTS.get(getattr(func, "__name__", ""))
        if func is Tensor.unfold:
            replacement = _patches
        elif _lacks_a_batch(func, args):
            replacement = functools.partial(_with_a_batch, func)
        if replacement and torch.jit.is_tracing():  # type: ignore[attr-defined, no-untyped-call]
            try:
                result = replacement(*args, **keywords)
            except TypeError:  # it was called in a way that the replacement does not know
                result = NotImplemented
            if result is not NotImplemented:
                return result
        return func(*args, **keywords)


@contextmanager
def traceable_operations() -> Iterator[None]:
    """While a network is traced, replaces those operations by plainer ones, and turns the fused attention off."""
    had_fast_path = torch.backends.mha.get_fastpath_enabled()
    torch.backends.mha.set_fastpath_enabled(False)
    try:
        with _Replacing():
            yield
    finally:
        torch.backends.mha.set_fastpath_enabled(had_fast_path)
