"""Normalisation layers. Exporters write a group norm as an instance norm, and an RMS norm as plain arithmetic."""

import numpy as np

from celltide.arrays import Floats, Ints
from celltide_export.instructions import Function
from celltide_export.lowering import Lowering, Node
from celltide_export.node_rules.registry import rule
from celltide_export.operands import Held

_EPSILON = 1e-5  # ONNX's default


def _standardised(lowering: Lowering, node: Node, first_axis: int) -> Held:
    """The node's operand, less its mean and over its deviation. Both are taken over the axes from `first_axis` on."""
    apply = lowering.apply
    at = node.operand()
    rows = at.reshape(*at.shape[:first_axis], -1)
    centred = apply(Function.SUB, Held(rows), Held(lowering.reduce("Mean", rows, [-1])))
    variance = Held(lowering.inner(centred.at, centred.at, 1 / rows.shape[-1])[..., None])
    deviation = apply(Function.SQRT, apply(Function.ADD, variance, node.attributes.get("epsilon", _EPSILON)))
    return Held(lowering.map(Function.DIV, centred, deviation).reshape(at.shape))


def _scaled_by_channel(lowering: Lowering, values: Held, gain: Floats, bias: Floats) -> Ints:
    """gain × values + bias, for (batch, channels, ...) and one gain and bias for each channel."""
    shape = (-1, *[1] * (values.at.ndim - 2))
    if (gain != 1).any():
        values = lowering.apply(Function.MUL, values, gain.reshape(shape))
    if bias.any():
        values = lowering.apply(Function.ADD, values, bias.reshape(shape))
    return values.at


@rule("LayerNormalization")
def _layer_normalisation(lowering: Lowering, node: Node) -> Ints:
    if any(lowering.readers[name] for name in node.output_names[1:] if name):
        raise node.refusal("whose mean or deviation is read")
    standardised = _standardised(lowering, node, node.attributes.get("axis", -1))
    scaled = lowering.apply(Function.MUL, standardised, node.inputs[1])
    bias = node.optional_input(2)
    return scaled.at if bias is None else lowering.map(Function.ADD, scaled, bias)


@rule("InstanceNormalization")
def _instance_normalisation(lowering: Lowering, node: Node) -> Ints:
    return _scaled_by_channel(lowering, _standardised(lowering, node, first_axis=2), *node.inputs[1:])


@rule("BatchNormalization")
def _batch_normalisation(lowering: Lowering, node: Node) -> Ints:
    """A trained one has fixed statistics, so it is one gain and one bias for each channel."""
    values = Held(node.operand())
    if node.attributes.get("training_mode"):
        raise node.refusal("by the statistics of each batch")
    gain, bias, mean, variance = node.inputs[1:]
    gain = gain / np.sqrt(variance + node.attributes.get("epsilon", _EPSILON))
    return _scaled_by_channel(lowering, values, gain, bias - mean * gain)
