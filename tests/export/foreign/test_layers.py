"""The layers that forecasters use: each runs natively on every instruction set, and on ONNX Runtime for any cells."""

import numpy as np
import onnx
import pytest
import torch
from onnx import helper, numpy_helper
from torch import nn
from torch.nn import functional

from celltide import _native
from celltide.runtime.manifest import Task
from celltide_export.foreign.networks import PREFIX, BroughtGraph, BroughtModule, OnnxInput
from celltide_export.forms import Forms
from celltide_export.probe import make_probe

WINDOW = 48
TASK = Task((), 900, WINDOW, 1, non_negative=False)


def check(network):
    """Every output of the layer is a forecast step, so none can hide."""
    with torch.no_grad():
        network.set_horizon(network.eval()(torch.randn(2, WINDOW), None, None).shape[1])
    manifest = network.manifest(PREFIX + "layer")
    forms = Forms(network, manifest)
    assert forms.onnx_only is None
    engines = forms.engines("fp32")
    assert len(engines) == 1 + len(_native.isas())
    probe = make_probe(network, forms.manifest, 19, manifest.task.horizon)
    errors = {name: probe.error(engine) for name, engine in engines.items()}
    assert all(error < 1e-4 for error in errors.values()), errors


class Layer(nn.Module):
    """Gives `function` the window as (cells, 4, 12), and then its modules."""

    def __init__(self, function, *modules):
        super().__init__()
        self.function = function
        self.parts = nn.ModuleList(modules)
        for part in self.modules():  # a new norm would be the identity
            if "Norm" in type(part).__name__:
                for value in (*part.parameters(), *part.buffers()):
                    if value.is_floating_point():
                        value.data.uniform_(0.5, 1.5)

    def forward(self, series):
        return self.function(series.reshape(len(series), 4, 12), *self.parts).reshape(len(series), -1)


def chain(*modules):
    return Layer(lambda values, layers: layers(values), nn.Sequential(*modules))


def side_by_side(*functions):
    modules = [function for function in functions if isinstance(function, nn.Module)]
    return Layer(lambda values, *_: torch.cat([function(values).flatten(1) for function in functions], 1), *modules)


def recurrent(module):
    def all_outputs(values, layer):
        states, last = layer(values.permute(2, 0, 1))
        parts = [states[::3], *(last if isinstance(last, tuple) else [last])]
        return torch.cat([part.transpose(0, 1).flatten(1) for part in parts], 1)

    return Layer(all_outputs, module)


def encoder_and_decoder(values, encoder, decoder):
    _, state = encoder(values.transpose(1, 2))
    return decoder(values[:, :1].transpose(1, 2), state)[0]


def cell_in_a_loop(values, cell):
    state = None
    for step in values.unbind(2):
        state = cell(step, state)
    return state[0]


def causal_attention(values, attention):
    mask = torch.ones(4, 4, dtype=torch.bool).triu(1)
    return attention(values, values, values, attn_mask=mask)[0]


def with_a_slice_assigned(values):
    result = torch.zeros_like(values)
    result[:, 1:3, 2:] = values[:, :2, :-2]
    return result


def robustly_scaled(values):
    median = values.median(-1, keepdim=True).values
    spread = (values - median).abs().nanmedian(-1, keepdim=True)[0]
    spread[spread == 0] = 1.0
    return (values - median) / (spread + 0.1)


def interpolated(mode, **settings):
    return lambda values: functional.interpolate(values, mode=mode, **settings)


MATRIX = torch.linspace(-1, 1, 60).reshape(5, 12).sin()
LAYERS = {
    "LSTM": lambda: recurrent(nn.LSTM(4, 5)),
    "stacked two-way LSTM": lambda: recurrent(nn.LSTM(4, 9, 2, bidirectional=True)),
    "stacked two-way GRU": lambda: recurrent(nn.GRU(4, 17, 2, bidirectional=True)),
    "RNN": lambda: recurrent(nn.RNN(4, 6, 2, bidirectional=True)),
    "RNN with ReLU and no bias": lambda: recurrent(nn.RNN(4, 6, nonlinearity="relu", bias=False)),
    "LSTM from a state": lambda: Layer(
        encoder_and_decoder, nn.LSTM(4, 5, batch_first=True), nn.LSTM(1, 5, batch_first=True)
    ),
    "GRU from a state": lambda: Layer(
        encoder_and_decoder, nn.GRU(4, 5, batch_first=True), nn.GRU(1, 5, batch_first=True)
    ),
    "LSTM for each channel": lambda: Layer(
        lambda x, lstm: lstm(x.reshape(-1, 12, 1))[0], nn.LSTM(1, 3, batch_first=True)
    ),
    "LSTM cell": lambda: Layer(cell_in_a_loop, nn.LSTMCell(4, 5)),
    "smooth activations": lambda: side_by_side(nn.GELU(), nn.GELU("tanh"), nn.SiLU(), nn.Mish(), nn.Softplus(2)),
    "exponential units": lambda: side_by_side(nn.ELU(0.7), nn.SELU(), nn.CELU(0.5), nn.LogSigmoid(), nn.GLU()),
    "straight activations": lambda: side_by_side(
        nn.Hardswish(), nn.Hardsigmoid(), nn.Hardtanh(), nn.PReLU(4), nn.LeakyReLU(1.5), nn.ReLU6()
    ),
    "soft activations": lambda: side_by_side(nn.Softsign(), nn.Softshrink(), nn.LogSoftmax(1), nn.Softmax(2)),
    "max pooling": lambda: side_by_side(
        nn.MaxPool1d(2), nn.MaxPool1d(5, 5, ceil_mode=True), nn.MaxPool1d(3, 1, 1, dilation=2), nn.MaxPool1d(1)
    ),
    "average pooling": lambda: side_by_side(
        nn.AvgPool1d(3, 1), nn.AvgPool1d(4, 3, 2), nn.AvgPool1d(5, 5, 1, ceil_mode=True, count_include_pad=False)
    ),
    "adaptive pooling": lambda: side_by_side(
        nn.AdaptiveAvgPool1d(1), nn.AdaptiveAvgPool1d(5), nn.AdaptiveMaxPool1d(3), nn.AdaptiveMaxPool1d(5)
    ),
    "pooling without a batch": lambda: chain(
        nn.Flatten(), nn.AvgPool1d(5, 1), nn.MaxPool1d(2), nn.AdaptiveAvgPool1d(2)
    ),
    "2D pooling": lambda: chain(nn.Unflatten(1, (1, 4)), nn.MaxPool2d(2, 1), nn.AvgPool2d((2, 3), padding=1)),
    "strided convolution": lambda: chain(nn.Conv1d(4, 6, 3, 2, 1), nn.ReLU(), nn.Conv1d(6, 2, 2, 2, dilation=2)),
    "grouped convolution": lambda: chain(nn.Conv1d(4, 8, 3, groups=4), nn.Tanh(), nn.Conv1d(8, 6, 3, 2, groups=2)),
    "wide convolution": lambda: chain(
        nn.Conv1d(4, 200, 1), nn.Conv1d(200, 180, 2, padding=2, dilation=2), nn.ELU(), nn.Conv1d(180, 8, 3, 2)
    ),
    "padding": lambda: side_by_side(
        *(nn.Conv1d(4, 2, 4, padding="same", padding_mode=mode) for mode in ("reflect", "replicate", "circular")),
        nn.ConstantPad1d((2, -3), 0.5),
    ),
    "transposed convolution": lambda: chain(nn.ConvTranspose1d(4, 6, 3, 2, 1, 1, groups=2, dilation=2)),
    "2D convolution": lambda: chain(nn.Unflatten(1, (1, 4)), nn.Conv2d(1, 3, 3, 1, 1), nn.Conv2d(3, 2, (2, 3), (1, 2))),
    "norms": lambda: side_by_side(
        nn.BatchNorm1d(4), nn.InstanceNorm1d(4, affine=True), nn.InstanceNorm1d(4, track_running_stats=True)
    ),
    "more norms": lambda: side_by_side(
        nn.GroupNorm(2, 4), nn.LayerNorm([4, 12]), nn.RMSNorm(12), lambda x: functional.normalize(x, dim=2)
    ),
    "transformer": lambda: chain(nn.TransformerEncoderLayer(12, 2, 16, batch_first=True, activation="gelu")),
    "decoder": lambda: Layer(
        lambda x, layer: layer(x[:, :3], x), nn.TransformerDecoderLayer(12, 3, 8, batch_first=True)
    ),
    "masked attention": lambda: Layer(causal_attention, nn.MultiheadAttention(12, 3, batch_first=True)),
    "fused attention": lambda: Layer(lambda x: functional.scaled_dot_product_attention(x, x, x, is_causal=True)),
    "products": lambda: side_by_side(
        lambda x: torch.einsum("bct,bdt->bdc", x, x) / 9,
        lambda x: torch.einsum("bct,ot->boc", x, MATRIX),
        lambda x: MATRIX[:, :4] @ x,
        lambda x: x @ MATRIX[0],
    ),
    "layers in a row": lambda: chain(nn.Linear(12, 30), nn.Linear(30, 9), nn.ReLU(), nn.Linear(9, 2), nn.Linear(2, 20)),
    "interpolation": lambda: side_by_side(
        interpolated("linear", size=31),
        interpolated("linear", size=7, align_corners=True),
        interpolated("nearest", scale_factor=2),
    ),
    "cubic interpolation": lambda: Layer(lambda x: interpolated("bicubic", size=(5, 20))(x[:, None])),
    "scaling by the median": lambda: Layer(robustly_scaled),
    "statistics": lambda: side_by_side(
        lambda x: (x - x.mean(2, keepdim=True)) / (x.std(2, keepdim=True) + 0.1),
        lambda x: x.var((1, 2), keepdim=True, unbiased=False),
        lambda x: x.quantile(0.3, 2) + x.kthvalue(3, 2).values + x.amin(2) + x.nanmean(2) + x.logsumexp(2),
        lambda x: x.sort(1).values + x.cumsum(2),
    ),
    "arithmetic": lambda: side_by_side(
        lambda x: x**3 + (x.abs() + 1) ** -1.5 + x.abs().log1p().expm1(),
        lambda x: x.asinh() + x.sinh(),
        lambda x: x.floor() + 2 * x.ceil() + 4 * x.round() + 8 * x.sign(),
        lambda x: torch.where((x >= 0.5) | ~(x > -1), x, 1 / x.clamp(max=-3)),
        lambda x: (x / (x > 0)).nan_to_num(neginf=-7.0),
    ),
    "rearranging": lambda: side_by_side(
        with_a_slice_assigned,
        lambda x: x.unfold(2, 4, 3),
        lambda x: x.diff(dim=2).flip(2).roll(2, 2),
        lambda x: x.tril(2).repeat(1, 1, 2),
    ),
}


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_of_pytorch(name):
    torch.manual_seed(0)
    check(BroughtModule(TASK, WINDOW, False, LAYERS[name]()))


def weights(*shape):
    return np.random.default_rng(len(shape)).normal(0, 0.4, shape).astype(np.float32)


def whole(*values):
    return np.array(values, np.int64)


# What other exporters write: the opset, the shape of `x`, the operator, its further inputs and its attributes.
NODES = [
    (11, (1, 4, 12), "Softmax", [], {"axis": 1}),
    (11, (1, 4, 12), "ReduceSum", [], {"axes": [1]}),
    (11, (1, 48), "Gemm", [weights(48, 5), weights(1, 5)], {"alpha": 0.5, "beta": 2.0}),
    (11, (48, 1), "Gemm", [weights(5, 48)], {"transA": 1, "transB": 1}),
    (11, (1, 4, 12), "Conv", [weights(3, 4, 4)], {"auto_pad": "SAME_UPPER", "strides": [2]}),
    (13, (1, 4, 12), "AveragePool", [], {"auto_pad": "SAME_LOWER", "kernel_shape": [4]}),
    (13, (1, 4, 12), "GlobalMaxPool", [], {}),
    (13, (1, 4, 12), "Mean", [weights(12), weights(4, 1)], {}),
    (13, (1, 4, 12), "ThresholdedRelu", [], {"alpha": 0.3}),
    (13, (12, 1, 4), "GRU", [weights(1, 9, 4), weights(1, 9, 3), weights(1, 18)], {"hidden_size": 3}),
    (14, (12, 1, 4), "LSTM", [weights(1, 12, 4), weights(1, 12, 3)], {"hidden_size": 3, "direction": "reverse"}),
    (14, (1, 4, 12), "CumSum", [np.array(2)], {"reverse": 1, "exclusive": 1}),
    (18, (1, 4, 12), "ReduceMean", [whole(-1)], {"keepdims": 0}),
    (18, (1, 4, 12), "ReduceL1", [], {}),
    (18, (1, 4, 12), "Mish", [], {}),
    (19, (1, 4, 12), "Pad", [whole(1, 2), None, whole(2)], {"mode": "wrap"}),
    (20, (1, 4, 12), "Gelu", [], {}),
    (21, (1, 4, 12), "GroupNormalization", [weights(4), weights(4)], {"num_groups": 2}),
    (23, (1, 4, 12), "RMSNormalization", [weights(12)], {}),
    (23, (1, 2, 4, 6), "Attention", ["x", "x"], {"is_causal": 1}),
]


@pytest.mark.parametrize(("opset", "shape", "kind", "inputs", "attributes"), NODES, ids=[node[2] for node in NODES])
def test_a_node_of_another_exporter(opset, shape, kind, inputs, attributes):
    if opset > onnx.defs.onnx_opset_version():
        pytest.skip("this onnx is older than the opset")
    constants = {"shape": whole(*shape), "row": whole(1, -1)}
    names = []
    for index, value in enumerate(inputs):
        names.append(f"input{index}" if isinstance(value, np.ndarray) else value or "")
        if isinstance(value, np.ndarray):
            constants[names[-1]] = value
    nodes = [
        helper.make_node("Reshape", ["history", "shape"], ["x"]),
        helper.make_node(kind, ["x", *names], ["y"], **attributes),
        helper.make_node("Reshape", ["y", "row"], ["forecast"]),
    ]
    history = helper.make_tensor_value_info("history", onnx.TensorProto.FLOAT, [1, WINDOW])
    forecast = helper.make_tensor_value_info("forecast", onnx.TensorProto.FLOAT, None)
    tensors = [numpy_helper.from_array(value, name) for name, value in constants.items()]
    opsets = [helper.make_opsetid("", opset)]
    graph = helper.make_graph(nodes, "other", [history], [forecast], tensors)
    model = helper.make_model(graph, opset_imports=opsets, ir_version=helper.find_min_ir_version_for(opsets))
    check(BroughtGraph(TASK, WINDOW, False, model, OnnxInput((1, -1), WINDOW)))
