"""Gives a foreign graph this project's inputs and output, for one cell, and writes out what its functions stand for."""

from collections.abc import Mapping

import numpy as np
import onnx
import onnx.inliner
from onnx import TensorProto, helper, numpy_helper

from celltide.errors import CelltideError, quoted
from celltide.runtime.engines import Feeds
from celltide_export.foreign.observation import first_line
from celltide_export.foreign.onnx_file import MAX_NODES, opset_of
from celltide_export.graphs import OPSET, all_graphs, attributes, tensor

_PREFIX = "net/"  # keeps the graph's names apart from those that a bundle's graph adds
_EXPANDED = "celltide.expanded"  # the domain of the functions that stand in for newer operators
_LEAST_IR_WITH_FUNCTIONS = 8


def _prefix_names(top: onnx.GraphProto) -> None:
    for graph in all_graphs(top):
        assert isinstance(graph, onnx.GraphProto)
        del graph.value_info[:]  # the shapes in it may be those of another number of cells
        for declared in (*graph.input, *graph.output):
            declared.name = _PREFIX + declared.name
        for constant in graph.initializer:
            constant.name = _PREFIX + constant.name
        for node in graph.node:
            node.input[:] = [name and _PREFIX + name for name in node.input]
            node.output[:] = [name and _PREFIX + name for name in node.output]


def _inlined_size(model: onnx.ModelProto) -> int:
    """How many nodes the graph has once its functions are written out, or some number above the limit."""
    functions = {(function.domain, function.name): function for function in model.functions}
    waiting: list[onnx.GraphProto | onnx.FunctionProto] = [model.graph]
    count = 0
    while waiting and count <= MAX_NODES:
        for graph in all_graphs(waiting.pop()):
            count += len(graph.node)
            called = [(node.domain, node.op_type) for node in graph.node]
            waiting += [functions[key] for key in called if key in functions]
    return count


def _inlined(model: onnx.ModelProto) -> onnx.ModelProto:
    if not model.functions:
        return model
    if _inlined_size(model) > MAX_NODES:
        raise CelltideError(f"with its functions written out, the network has more than {MAX_NODES:,} nodes.")
    try:
        return onnx.inliner.inline_local_functions(model)
    except Exception as error:  # its C++ raises errors of several types
        raise CelltideError(f"the network's functions cannot be written out: {first_line(error)}.") from None


def _is_newer(node: onnx.NodeProto) -> bool:
    """Whether it is one of ONNX's own operators that this project's opset lacks."""
    if node.domain or not onnx.defs.has(node.op_type):
        return False
    try:
        onnx.defs.get_schema(node.op_type, OPSET)
    except onnx.defs.SchemaError:
        return True
    return False


def _definition(node: onnx.NodeProto, opset: int, types: Mapping[str, onnx.TypeProto]) -> onnx.FunctionProto | None:
    """The function of older operators by which ONNX defines the node, if there is one."""
    schema = onnx.defs.get_schema(node.op_type, opset)
    given = attributes(node)
    for name, declared in schema.attributes.items():
        if name not in given and declared.default_value.name:
            node.attribute.append(declared.default_value)
    if not schema.has_context_dependent_function:  # type: ignore[attr-defined]
        return schema.function_body if schema.has_function else None  # type: ignore[attr-defined]
    any_floats = helper.make_tensor_type_proto(TensorProto.FLOAT, None)
    input_types = [types.get(name, any_floats).SerializeToString() for name in node.input]
    body = schema.get_context_dependent_function(node.SerializeToString(), input_types)  # type: ignore[attr-defined]
    return onnx.FunctionProto.FromString(body) if body else None


def _with_newer_operators_expanded(model: onnx.ModelProto) -> onnx.ModelProto:
    """Replaces such operators as Gelu, Mish, RMSNormalization and Attention by their definitions."""
    newer = [node for node in model.graph.node if _is_newer(node)]
    if not newer:
        return model
    types = {info.name: info.type for info in onnx.shape_inference.infer_shapes(model).graph.value_info}
    for constant in model.graph.initializer:
        types[constant.name] = helper.make_tensor_type_proto(constant.data_type, constant.dims)
    opsets = list(model.opset_import)
    for index, node in enumerate(newer):
        function = _definition(node, opset_of(model), types)
        if function is None:
            problem = f"the network's {node.op_type} ({quoted(node.name)}) has no form in opset {OPSET}"
            raise CelltideError(f"{problem}. Write the file with that opset, or build that part from plainer layers.")
        function.name = f"{node.op_type}_{index}"
        function.domain = _EXPANDED
        del function.opset_import[:]
        function.opset_import.extend(opsets)
        model.functions.append(function)
        node.op_type = function.name
        node.domain = _EXPANDED
    model.opset_import.append(helper.make_opsetid(_EXPANDED, 1))
    model.ir_version = max(model.ir_version, _LEAST_IR_WITH_FUNCTIONS)
    return _inlined(model)


def real_inputs(graph: onnx.GraphProto) -> list[onnx.ValueInfoProto]:
    """The inputs that must be fed. Some exporters list the weights as inputs too."""
    weights = {constant.name for constant in graph.initializer}
    return [declared for declared in graph.input if declared.name not in weights]


def framed(foreign: onnx.ModelProto, feeds: Feeds, shapes: Mapping[str, tuple[int, ...]]) -> onnx.ModelProto:
    """A copy that takes the float inputs `feeds`, which are one cell's, and gives one row named `outputs`.

    `shapes` names the feed for each of the graph's inputs, in their order, with the shape in which it takes it.
    """
    model = onnx.ModelProto()
    model.CopyFrom(foreign)
    if not opset_of(model):  # it has only operators of machine learning
        model.opset_import.append(helper.make_opsetid("", OPSET))
    model = _inlined(model)
    graph = model.graph
    _prefix_names(graph)

    def reshape_and_cast(source: str, shape: tuple[int, ...], element_type: int, name: str) -> list[onnx.NodeProto]:
        graph.initializer.append(numpy_helper.from_array(np.array(shape, np.int64), f"shape/{name}"))
        return [
            helper.make_node("Reshape", [source, f"shape/{name}"], [f"shaped/{name}"]),
            helper.make_node("Cast", [f"shaped/{name}"], [name], to=element_type),
        ]

    nodes = []
    for declared, (name, shape) in zip(real_inputs(graph), shapes.items(), strict=True):
        nodes += reshape_and_cast(name, shape, declared.type.tensor_type.elem_type, declared.name)
    nodes += graph.node
    nodes += reshape_and_cast(graph.output[0].name, (1, -1), TensorProto.FLOAT, "outputs")
    inputs = [tensor(name, *feed.shape) for name, feed in feeds.items()]
    graph.CopyFrom(helper.make_graph(nodes, "one cell", inputs, [tensor("outputs", 1, "width")], graph.initializer))
    return _with_newer_operators_expanded(model)
