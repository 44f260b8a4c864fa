"""Symmetric int8: a scale for each output channel's weights, and for ONNX a calibrated one for each input.

ONNX Runtime's quantizer calibrates anew for every choice of layers. Here one calibration serves every
trial of the search for sensitive layers.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import onnx
from onnx import helper

from celltide.arrays import Array, Floats
from celltide.runtime.engines import Feeds
from celltide.runtime.engines.onnxruntime import session
from celltide_export.graphs import assemble, attributes, constants, weighted_layers

MIN_WEIGHTS = 512  # a smaller layer gains nothing from int8
_LARGEST = 127  # -128 stays unused, so that the range is symmetric
_SAMPLED_VALUES = 100_000  # about so many of a layer's inputs judge its scale
# The scales that are tried for an input: the one that clips nothing, and ever finer ones.
_SCALE_TRIALS = 0.8 ** np.arange(12)


class Quantized(NamedTuple):
    integers: Array  # int8, in the shape of the weights
    scales: Floats  # one for each output


def _for_each_output(scales: Floats, weights: Array) -> Floats:
    """The scales, shaped to broadcast against (outputs, ...)."""
    return scales.reshape(-1, *[1] * (weights.ndim - 1))


def quantize_rows(weights: Floats) -> Quantized:
    """Rounds (outputs, ...) to int8, so that each output's largest weight becomes ±127."""
    return _rounded(weights, np.abs(weights).reshape(len(weights), -1).max(axis=1))


def quantize_in_small_pairs(weights: Floats) -> Quantized:
    """Rounds (outputs, inputs) to int8, so that the sum of each pair of weights is within ±128 too.

    AVX2 multiplies signed inputs quicker with such a matrix. It costs the weights about half a bit.
    """
    pair_sums = weights[:, :-1:2] + weights[:, 1::2]
    return _rounded(weights, np.abs(np.c_[weights, pair_sums]).max(axis=1))


def _rounded(weights: Floats, largest: Floats) -> Quantized:
    """Rounds to int8, with scales that make each output's `largest` 127."""
    scales = np.maximum(largest, 1e-12).astype(np.float32) / np.float32(_LARGEST)
    integers = np.rint(weights / _for_each_output(scales, weights)).astype(np.int8)
    return Quantized(integers, scales)


def _shortened(weights: Floats) -> Floats:
    """Rounds whole multiples of a scale to the upper two bytes of a float, so that a zip packs them into half.

    That moves each by at most a 256th of itself, which is under half of the scale: it quantizes as it did.
    """
    bits = np.ascontiguousarray(weights, np.float32).view(np.uint32)
    return ((bits + np.uint32(0x8000)) & np.uint32(0xFFFF0000)).view(np.float32)


def worth_quantizing(sizes: dict[str, int]) -> list[str]:
    """The layers that gain from int8, given each one's number of weights. The largest always counts."""
    least = min(MIN_WEIGHTS, max(sizes.values(), default=0))
    return [name for name, size in sizes.items() if size >= least]


def _best_scale(values: Floats) -> float:
    """The scale with the least squared error. A finer one rounds less, but clips more."""
    magnitudes = np.abs(values.ravel())
    largest = max(float(magnitudes.max()), 1e-6)
    stride = max(len(magnitudes) // _SAMPLED_VALUES, 1) | 1  # odd, so that it does not keep to a few channels
    sample = magnitudes[::stride]

    def squared_error(scale: float) -> float:
        rounded = np.minimum(np.rint(sample / scale), _LARGEST) * scale
        return np.square(rounded - sample).sum()

    return float(min(largest / _LARGEST * _SCALE_TRIALS, key=squared_error))


def _calibrated_scales(core: onnx.ModelProto, names: list[str], calibration: Sequence[Feeds]) -> dict[str, float]:
    """The best scale for each named tensor, by the values that it takes on the calibration data."""
    if not names:
        return {}
    taps = [helper.make_node("Identity", [name], [f"{name}/seen"]) for name in names]
    outputs = [helper.make_empty_tensor_value_info(tap.output[0]) for tap in taps]
    tapped = assemble([*core.graph.node, *taps], core.graph.input, outputs, constants(core))
    runner = session(tapped.SerializeToString())
    runs = [runner.run(None, feeds) for feeds in calibration]
    scales = {}
    for index, name in enumerate(names):
        seen = np.concatenate([run[index] for run in runs], axis=None)
        scales[name] = _best_scale(seen)
    return scales


def _pair(
    source: str, name: str, scale: Floats, values: dict[str, Array], axis: int | None = None
) -> list[onnx.NodeProto]:
    """A Q/DQ pair, which rounds `source` to int8 and gives it back as `name`. Its constants are added to `values`."""
    values[f"{name}.scale"] = scale
    values[f"{name}.zero"] = np.zeros(scale.shape, np.int8)
    settings = [f"{name}.scale", f"{name}.zero"]
    integers = f"{name}.q"
    return [
        helper.make_node("QuantizeLinear", [source, *settings], [integers], integers, axis=axis),
        helper.make_node("DequantizeLinear", [integers, *settings], [name], name, axis=axis),
    ]


class OnnxQuantizer:
    """Calibrates a traced network once, and then builds it with any of its `layers` in int8."""

    def __init__(self, core: onnx.ModelProto, calibration: Sequence[Feeds]) -> None:
        self._core = core
        self._values = constants(core)
        weighted = weighted_layers(core)
        self.layers = worth_quantizing({name: self._values[node.input[1]].size for name, node in weighted.items()})
        layer_inputs = list(dict.fromkeys(weighted[name].input[0] for name in self.layers))
        self._input_scales = _calibrated_scales(core, layer_inputs, calibration)

    def build(self, layers: Collection[str]) -> onnx.ModelProto:
        """The network with Q/DQ pairs before these layers."""
        nodes = []
        values = dict(self._values)
        for index, node in enumerate(self._core.graph.node):
            if node.name in layers:
                nodes += self._int8_layer(node, index, values)
            else:
                nodes.append(node)
        return assemble(nodes, self._core.graph.input, list(self._core.graph.output), values)

    def _int8_layer(self, layer: onnx.NodeProto, index: int, values: dict[str, Array]) -> list[onnx.NodeProto]:
        """The nodes that replace a layer. `index` sets their names apart, and their constants are added to `values`."""
        weights = values[layer.input[1]]
        is_conv = layer.op_type == "Conv"
        outputs_come_first = is_conv or attributes(layer).get("transB")
        integers, scales = quantize_rows(weights if outputs_come_first else weights.T)
        rounded = _shortened(integers * _for_each_output(scales, integers))
        values[f"weights{index}"] = rounded if is_conv else np.ascontiguousarray(rounded.T)

        input_scale = np.array(self._input_scales[layer.input[0]], np.float32)
        nodes = _pair(layer.input[0], f"x{index}", input_scale, values)
        # The weights get a pair too, as older TensorRT wants.
        nodes += _pair(f"weights{index}", f"w{index}", scales, values, axis=0 if is_conv else 1)
        factors = [f"x{index}", f"w{index}"]
        bias = layer.input[2:]
        if is_conv:
            nodes.append(helper.make_node("Conv", [*factors, *bias], layer.output, layer.name, **attributes(layer)))
        elif not bias:
            nodes.append(helper.make_node("MatMul", factors, layer.output, layer.name))
        else:  # a Gemm would want an int32 bias, which TensorRT refuses
            nodes.append(helper.make_node("MatMul", factors, [f"y{index}"], layer.name))
            nodes.append(helper.make_node("Add", [f"y{index}", *bias], layer.output, f"{layer.name}/bias"))
        return nodes
