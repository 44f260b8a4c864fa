"""Nodes that slide a kernel over (batch, channels, ...): convolutions and pooling."""

import math
from typing import NamedTuple

import numpy as np

from celltide.arrays import Floats, Ints
from celltide_export.instructions import Function
from celltide_export.lowering import Lowering, Node
from celltide_export.node_rules.registry import rule
from celltide_export.operands import Held
from celltide_export.operations import NO_ADDRESS

# From so many weights on, a convolution runs as a dense layer over its patches, which can be in int8.
_DENSE_WEIGHTS = 4096
_NARROW_IMAGE = 8  # columns; the kernel of a narrower 2D convolution is written out for each of them


class _Sliding(NamedTuple):
    """How a kernel slides along one axis."""

    size: int  # of the input
    taps: int
    stride: int
    dilation: int
    before: int  # the padding
    after: int

    @property
    def reach(self) -> int:
        return self.dilation * (self.taps - 1) + 1

    def places(self, rounds_up: bool) -> Ints:
        """(outputs, taps): the input that each tap reads. Padding lies below 0, or at `size` and above."""
        room = self.before + self.size + self.after - self.reach
        starts = np.arange(0, room + (self.stride if rounds_up else 1), self.stride) - self.before
        if rounds_up:  # a last window that would begin in the padding is left out
            starts = starts[starts < self.size]
        return starts[:, None] + self.dilation * np.arange(self.taps)


def _with_same_padding(sliding: _Sliding, odd_one_after: bool) -> _Sliding:
    """Pads so that there is an output for each stride of the input."""
    outputs = math.ceil(sliding.size / sliding.stride)
    total = max((outputs - 1) * sliding.stride + sliding.reach - sliding.size, 0)
    before = total // 2 if odd_one_after else total - total // 2
    return sliding._replace(before=before, after=total - before)


def _slidings(node: Node, sizes: tuple[int, ...], kernel: tuple[int, ...]) -> list[_Sliding]:
    count = len(sizes)
    strides = node.attributes.get("strides", [1] * count)
    dilations = node.attributes.get("dilations", [1] * count)
    pads = node.attributes.get("pads", [0] * 2 * count)
    fields = zip(sizes, kernel, strides, dilations, pads[:count], pads[count:], strict=True)
    slidings = list(map(_Sliding._make, fields))
    automatic = node.attributes.get("auto_pad", b"NOTSET")
    if automatic.startswith(b"SAME"):
        return [_with_same_padding(sliding, automatic == b"SAME_UPPER") for sliding in slidings]
    return slidings


def _patches(at: Ints, slidings: list[_Sliding], rounds_up: bool = False) -> Ints:
    """(batch, channels, outputs along each axis ..., taps): what the kernel covers. Padding has NO_ADDRESS."""
    for index, sliding in enumerate(slidings):
        axis = 2 + index
        places = sliding.places(rounds_up)
        is_padding = (places < 0) | (places >= sliding.size)
        with_padding = np.insert(at, sliding.size, NO_ADDRESS, axis)
        at = np.moveaxis(with_padding.take(np.where(is_padding, sliding.size, places), axis), axis + 1, -1)
    return at.reshape(*at.shape[: 2 + len(slidings)], -1)


def _dense_over_patches(lowering: Lowering, node: Node, patches: Ints, weights: Floats, bias: Floats) -> Ints:
    """The result has each place's channels side by side, so that a second such layer copies whole rows."""
    rows = np.moveaxis(patches, 1, -1)  # (batch, places ..., taps, channels)
    rows = lowering.filled(rows.reshape(*rows.shape[:-2], -1))
    matrix = np.moveaxis(weights, 1, -1).reshape(len(weights), -1)
    out = lowering.dense(node.name, rows, matrix, bias)
    lowering.leave_open(node)
    return np.moveaxis(out, -1, 1)


def _mixed_by_group(lowering: Lowering, patches: Ints, weights: Floats, bias: Floats, groups: int) -> Ints:
    """A weighted sum of rows for each item of the batch and each group of channels."""
    places = patches.shape[2:-1]
    tap_rows = np.moveaxis(patches, -1, 2).reshape(len(patches), groups, -1, math.prod(places))
    tap_rows = lowering.in_rows(lowering.filled(tap_rows))
    group_weights = weights.reshape(groups, len(weights) // groups, -1)
    group_biases = bias.reshape(groups, -1)
    outputs = []
    for item in tap_rows:
        for rows, matrix, biases in zip(item, group_weights, group_biases, strict=True):
            outputs.append(lowering.mix(rows[:, 0], rows.shape[1], matrix, biases))
    return np.stack(outputs).reshape(len(patches), len(weights), *places)


def _convolve(lowering: Lowering, node: Node, at: Ints, weights: Floats, slidings: list[_Sliding]) -> Ints:
    """Chooses the cheapest of the core's ways for a kernel of (outputs, channels of a group, taps ...)."""
    bias = node.optional_input(2)
    if bias is None:
        bias = np.zeros(len(weights), np.float32)
    groups = node.attributes.get("group", 1)
    pads = [sliding.before for sliding in slidings] + [sliding.after for sliding in slidings]
    is_plain = groups == 1 and min(pads) >= 0 and all(sliding.stride == 1 for sliding in slidings)
    is_narrow_image = at.ndim == 4 and len(at) == 1 and at.shape[3] <= _NARROW_IMAGE
    if is_plain and is_narrow_image and all(sliding.dilation == 1 for sliding in slidings):
        out = lowering.conv_2d(node.name, at, weights, bias, pads)
    elif groups == 1 and weights.size >= _DENSE_WEIGHTS:
        return _dense_over_patches(lowering, node, _patches(at, slidings), weights, bias)
    elif is_plain and at.ndim == 3:
        out = lowering.conv(at, weights, bias, pads, slidings[0].dilation)
    else:
        out = _mixed_by_group(lowering, _patches(at, slidings), weights, bias, groups)
    lowering.leave_open(node, count=len(at) * groups)
    return out


@rule("Conv")
def _convolution(lowering: Lowering, node: Node) -> Ints:
    at = node.operand()
    weights = node.inputs[1]
    return _convolve(lowering, node, at, weights, _slidings(node, at.shape[2:], weights.shape[2:]))


@rule("ConvTranspose")
def _transposed_convolution(lowering: Lowering, node: Node) -> Ints:
    """A convolution with the kernel reversed, over the input with zeros between its values."""
    at = node.operand()
    weights = node.inputs[1]  # (channels, outputs of a group, taps ...)
    if "output_shape" in node.attributes or node.attributes.get("auto_pad", b"NOTSET").startswith(b"SAME"):
        raise node.refusal("with automatic padding")
    given = _slidings(node, at.shape[2:], weights.shape[2:])
    extras = node.attributes.get("output_padding", [0] * len(given))
    slidings = []
    for sliding, extra in zip(given, extras, strict=True):
        size = sliding.stride * (sliding.size - 1) + 1
        before = sliding.reach - 1 - sliding.before
        after = sliding.reach - 1 - sliding.after + extra
        slidings.append(sliding._replace(size=size, stride=1, before=before, after=after))
    spread = np.full((*at.shape[:2], *(sliding.size for sliding in slidings)), NO_ADDRESS)
    strides = [1, 1, *(sliding.stride for sliding in given)]
    spread[tuple(slice(None, None, stride) for stride in strides)] = at

    by_group = weights.reshape(node.attributes.get("group", 1), -1, *weights.shape[1:]).swapaxes(1, 2)
    kernel = np.flip(by_group.reshape(-1, *by_group.shape[2:]), tuple(range(2, weights.ndim)))
    return _convolve(lowering, node, lowering.filled(spread), kernel, slidings)


def _counted_taps(slidings: list[_Sliding], rounds_up: bool, counts_padding: bool) -> Floats:
    """For each output of an average, the number that its sum is divided by."""
    counts = np.ones((), np.float32)
    for sliding in slidings:
        places = sliding.places(rounds_up)
        first = -sliding.before if counts_padding else 0
        end = sliding.size + sliding.after if counts_padding else sliding.size
        counts = np.multiply.outer(counts, ((places >= first) & (places < end)).sum(axis=1))
    return counts


@rule("MaxPool", "AveragePool")
def _pooling(lowering: Lowering, node: Node) -> Ints:
    at = node.operand()
    if any(lowering.readers[name] for name in node.output_names[1:] if name):
        raise node.refusal("whose indices are read")
    slidings = _slidings(node, at.shape[2:], node.attributes["kernel_shape"])
    rounds_up = bool(node.attributes.get("ceil_mode"))
    by_tap = np.moveaxis(_patches(at, slidings, rounds_up), -1, 0)
    if len(by_tap) == 1 and NO_ADDRESS not in by_tap:
        return by_tap[0]
    if node.kind == "MaxPool":
        return lowering.reduce("Max", lowering.filled(by_tap, -np.inf), [0])[0]
    counts = _counted_taps(slidings, rounds_up, bool(node.attributes.get("count_include_pad")))
    if NO_ADDRESS not in by_tap:  # the taps overlap, so they are read from one copy of the input
        by_tap = np.moveaxis(_patches(lowering.in_rows(at), slidings, rounds_up), -1, 0)
    sums = lowering.reduce("Sum", lowering.filled(by_tap), [0])[0]
    return lowering.map(Function.DIV, Held(sums), counts)


@rule("GlobalMaxPool", "GlobalAveragePool")
def _global_pooling(lowering: Lowering, node: Node) -> Ints:
    at = node.operand()
    return lowering.reduce("Max" if node.kind == "GlobalMaxPool" else "Mean", at, list(range(2, at.ndim)))
