"""Reads an ONNX file, which is untrusted: it may name other files, and it may ask for any amount of work."""

import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import onnx
from google.protobuf.message import DecodeError  # type: ignore[import-untyped, unused-ignore]
from onnx import TensorProto

from celltide.errors import FileError, listed, quoted
from celltide_export.graphs import all_graphs

LEAST_OPSET = 11
MAX_BYTES = 48 << 20  # with its side files; a bundle holds the weights five times, and may have 256 MiB
MAX_NODES = 50_000
_DEFAULT_DOMAINS = ("", "ai.onnx")
_ML_DOMAIN = "ai.onnx.ml"
_RANDOM = ("Bernoulli", "Multinomial", "RandomNormal", "RandomNormalLike", "RandomUniform", "RandomUniformLike")
_TOO_LARGE = f"a network may have {MAX_BYTES >> 20} MiB, with its side files. Train a smaller one."


class OnnxFile(NamedTuple):
    path: Path
    model: onnx.ModelProto  # with all its weights inside it
    side_files: set[Path]  # that held some of them


def opset_of(model: onnx.ModelProto) -> int:
    """The version of ONNX's own operators that the model uses; 0 if it names none."""
    return max((opset.version for opset in model.opset_import if opset.domain in _DEFAULT_DOMAINS), default=0)


def _graphs(model: onnx.ModelProto) -> Iterator[onnx.GraphProto | onnx.FunctionProto]:
    for top in (model.graph, *model.functions):
        yield from all_graphs(top)


def _messages(message: Any) -> Iterator[Any]:
    """The message, and every one within it at any depth."""
    yield message
    for field, value in message.ListFields():
        if field.message_type is None:
            continue
        for part in [value] if hasattr(value, "ListFields") else value:
            yield from _messages(part)


def _has_broken_text(message: Any) -> bool:
    """Protobuf gives bytes for a text that is not UTF-8."""
    for field, value in message.ListFields():
        texts = [value] if isinstance(value, str | bytes) else value
        if field.type == field.TYPE_STRING and any(isinstance(text, bytes) for text in texts):
            return True
    return False


def _side_file(path: Path, location: str) -> Path:
    """The file that holds some weights. It must be a plain file in the ONNX file's folder, and no link out of it."""
    folder = Path(os.path.realpath(path.parent))
    side = Path(os.path.realpath(folder / location)) if "\0" not in location else folder
    if Path(location).is_absolute() or side.parent != folder:
        problem = f"its weights are in {quoted(location)}, which does not lie beside it"
        raise FileError(path, f"{problem}. Save the network again, with its side files in the same folder.")
    if not side.is_file():
        raise FileError(path, f"its weights are in the side file {quoted(location)}. Copy that file beside it.")
    return side


def _read_side_data(path: Path, tensor: TensorProto, room: int) -> Path:
    """Puts a tensor's bytes into it, if there are at most `room`. Returns the file that they came from."""
    entries = {entry.key: entry.value for entry in tensor.external_data}
    side = _side_file(path, entries.get("location", ""))
    size = side.stat().st_size
    damaged = FileError(
        path, f"the side file {quoted(side.name)} is cut, or is that of another network. Copy it again."
    )
    try:
        offset = int(entries.get("offset", 0))
        length = int(entries.get("length", size - offset))
    except ValueError:
        raise damaged from None
    if offset < 0 or length < 0 or offset + length > size:
        raise damaged
    if length > room:
        raise FileError(path, _TOO_LARGE)
    with side.open("rb") as file:
        file.seek(offset)
        tensor.raw_data = file.read(length)
    del tensor.external_data[:]
    tensor.data_location = TensorProto.DEFAULT
    return side


def _parsed(path: Path) -> onnx.ModelProto:
    if not path.is_file():
        raise FileError(path, "no such ONNX file.")
    if path.stat().st_size > MAX_BYTES:
        raise FileError(path, _TOO_LARGE)
    try:
        model = onnx.load_from_string(path.read_bytes())
    except DecodeError:
        model = onnx.ModelProto()
    if not model.graph.node or not model.opset_import or any(map(_has_broken_text, _messages(model))):
        raise FileError(path, "this is not an ONNX file, or it is cut or damaged. Write it again.")
    return model


def _check_nodes(path: Path, model: onnx.ModelProto) -> None:
    if 0 < opset_of(model) < LEAST_OPSET:
        raise FileError(path, f"it has opset {opset_of(model)}. Write it again with opset {LEAST_OPSET} or later.")
    nodes = [node for graph in _graphs(model) for node in graph.node]
    if len(nodes) > MAX_NODES:
        raise FileError(path, f"it has {len(nodes):,} nodes, and a network may have {MAX_NODES:,}.")
    known_domains = {*_DEFAULT_DOMAINS, _ML_DOMAIN, *(function.domain for function in model.functions)}
    unknown = sorted({f"{node.domain}.{node.op_type}" for node in nodes if node.domain not in known_domains})
    if unknown:
        way_out = "Write it with ONNX's own operators, before any runtime optimises it."
        raise FileError(path, f"it uses {listed(unknown)}, which ONNX does not define. {way_out}")
    for node in nodes:
        if node.op_type in _RANDOM:
            problem = f"its {node.op_type} ({quoted(node.name)}) draws random numbers, so no forecast can be proven"
            raise FileError(path, f"{problem}. Write it in evaluation mode, with its mean or median as the output.")


def read_onnx(path: Path) -> OnnxFile:
    """Reads the file and its side files, or says why they cannot be used."""
    try:
        model = _parsed(path)
        _check_nodes(path, model)
        room = MAX_BYTES - model.ByteSize()
        side_files = set()
        for tensor in [message for message in _messages(model) if isinstance(message, TensorProto)]:
            if math.prod(tensor.dims) > MAX_BYTES:
                raise FileError(path, _TOO_LARGE)
            if tensor.data_location == TensorProto.EXTERNAL:
                side_files.add(_read_side_data(path, tensor, room))
                room -= len(tensor.raw_data)
    except OSError as error:
        raise FileError(error.filename or path, f"cannot be read: {error.strerror}.") from None
    return OnnxFile(path, model, side_files)
