"""The Open Inference Protocol (V2), with its binary tensors and Triton's model configuration."""

import json
import math
from typing import Any, NamedTuple

import numpy as np

from celltide.arrays import Array
from celltide.data.times import format_time
from celltide.data.writing import plain
from celltide.errors import CelltideError, quoted
from celltide.runtime.model import Model
from celltide.service.bodies import MAX_BODY, json_object, member
from celltide.service.protocols.prediction import (
    MAX_CELLS,
    check_cell_count,
    input_shape,
    number_array,
    origin_seconds,
    predict,
)

_NUMBER_TYPES = {"FP32": "<f4", "FP64": "<f8", "INT32": "<i4", "INT64": "<i8"}
_INPUT_NAMES = ("history", "origin", "cells")
_LENGTH_BYTES = 4  # before each text of a BYTES tensor


class Answer(NamedTuple):
    text: bytes  # JSON
    binary: bytes  # the tensors that follow it


class _Input(NamedTuple):
    name: str
    values: Array | list[Any]  # a list for BYTES
    binary_size: int  # how much of the request's binary data it took


def metadata_v2(name: str, model: Model) -> dict[str, Any]:
    if model.manifest.idle:
        outputs = [_tensor("confidence", "FP32", [-1]), _tensor("start", "INT64", [-1]), _tensor("end", "INT64", [-1])]
    else:
        outputs = [_tensor("forecast", "FP32", [-1, model.horizon])]
    return {
        "name": name,
        "versions": [model.fingerprint],
        "platform": f"celltide_{model.engine}",
        "inputs": [_tensor("history", "FP32", input_shape(model))],
        "outputs": outputs,
    }


def _tensor(name: str, datatype: str, shape: list[int]) -> dict[str, Any]:
    return {"name": name, "datatype": datatype, "shape": shape}


def triton_config(name: str, model: Model) -> dict[str, Any]:
    metadata = metadata_v2(name, model)
    return {
        "name": name,
        "platform": metadata["platform"],
        "backend": "celltide",
        "max_batch_size": 0,
        "input": [_triton_tensor(tensor) for tensor in metadata["inputs"]],
        "output": [_triton_tensor(tensor) for tensor in metadata["outputs"]],
    }


def _triton_tensor(tensor: dict[str, Any]) -> dict[str, Any]:
    return {"name": tensor["name"], "data_type": f"TYPE_{tensor['datatype']}", "dims": tensor["shape"]}


def infer_v2(name: str, model: Model, body: bytes, header_length: int | None) -> Answer:
    """Answers a request. Its body is JSON, and after `header_length` bytes, if that is given, binary tensors."""
    json_length = len(body) if header_length is None else header_length
    request = json_object(body[:json_length])
    parameters = member(request, "parameters", dict, {})
    inputs = _read_inputs(member(request, "inputs", list), memoryview(body)[json_length:])
    history = inputs.get("history")
    if not isinstance(history, np.ndarray):
        raise CelltideError("the numeric input 'history' is missing.")
    if history.shape[2:] == (1,):
        history = history[:, :, 0]
    given_origin = _single_origin(inputs["origin"]) if "origin" in inputs else parameters.get("origin")
    origin = origin_seconds(model, given_origin)
    results = predict(model, history, origin, inputs.get("cells"), parameters.get("horizon"))

    wanted = member(request, "outputs", list, []) or [{"name": output} for output in results]
    outputs, binary = _write_outputs(results, wanted, parameters.get("binary_data_output"))
    answer = {
        "model_name": name,
        "model_version": model.fingerprint,
        "id": member(request, "id", str, ""),
        "parameters": {"origin": format_time(origin)},
        "outputs": outputs,
    }
    return Answer(json.dumps(answer).encode(), binary)


def _single_origin(values: Array | list[Any]) -> Any:
    """Returns the one value of the input `origin`. Any other number of values gives a list, which is no origin."""
    if isinstance(values, np.ndarray):
        first_numbers = values.ravel()[:2].tolist()
        values = [int(number) if math.isfinite(number) else number for number in first_numbers]
    return values[0] if len(values) == 1 else values


def _read_inputs(descriptions: list[Any], binary: memoryview) -> dict[str, Array | list[Any]]:
    inputs = {}
    for description in descriptions:
        name, values, binary_size = _read_input(description, binary)
        if name not in _INPUT_NAMES or name in inputs:
            raise CelltideError(f"the inputs are history, origin and cells, each at most once; not {quoted(name)}.")
        inputs[name] = values
        binary = binary[binary_size:]
    if binary:
        raise CelltideError("the body is longer than its inputs say.")
    return inputs


def _read_input(description: Any, binary: memoryview) -> _Input:
    """Reads one input. Its values stand in the description, or at the start of `binary`."""
    if not isinstance(description, dict):
        raise CelltideError("each of 'inputs' must be an object.")
    name = member(description, "name", str)
    datatype = member(description, "datatype", str)
    shape = member(description, "shape", list)
    _check_shape_and_type(name, shape, datatype)
    size = member(member(description, "parameters", dict, {}), "binary_data_size", int, -1)
    is_binary = size >= 0
    item_size = 1 if datatype == "BYTES" else np.dtype(_NUMBER_TYPES[datatype]).itemsize
    if is_binary and (size > len(binary) or size % item_size):
        raise CelltideError(f"binary_data_size of {quoted(name)} does not fit its datatype or the body.")
    if datatype == "BYTES":
        texts = _binary_texts(binary[:size]) if is_binary else member(description, "data", list)
        return _Input(name, texts, max(size, 0))
    if is_binary:
        values = np.frombuffer(binary[:size], _NUMBER_TYPES[datatype])
    else:
        values = number_array(member(description, "data", list))
    if values.size != math.prod(shape):
        raise CelltideError(f"{quoted(name)} has {values.size:,} values, which does not fit its shape {shape}.")
    return _Input(name, values.reshape(shape), max(size, 0))


def _check_shape_and_type(name: str, shape: list[Any], datatype: str) -> None:
    if len(shape) > 3 or not all(type(size) is int and 0 <= size <= MAX_BODY for size in shape):
        raise CelltideError(f"the shape of {quoted(name)} must be up to three whole numbers.")
    if len(shape) > 1:
        check_cell_count(shape[0])
    if datatype not in (*_NUMBER_TYPES, "BYTES"):
        raise CelltideError(f"the datatype of {quoted(name)} must be one of {', '.join(_NUMBER_TYPES)} and BYTES.")


def _binary_texts(data: memoryview) -> list[str]:
    """Reads texts that each have their length in bytes before their UTF-8."""
    texts: list[str] = []
    while data:
        end = _LENGTH_BYTES + int.from_bytes(data[:_LENGTH_BYTES], "little")
        if end > len(data) or len(texts) >= MAX_CELLS:
            raise CelltideError("a BYTES tensor is cut short, or has too many items.")
        texts.append(str(data[_LENGTH_BYTES:end], "utf-8", "replace"))
        data = data[end:]
    return texts


def _write_outputs(
    results: dict[str, Array], wanted: list[Any], binary_by_default: Any
) -> tuple[list[dict[str, Any]], bytes]:
    """Returns the descriptions of the wanted outputs, and the binary data of those that are asked for so."""
    unsent = dict(results)
    outputs = []
    binary = b""
    for request in wanted:
        if not isinstance(request, dict) or member(request, "name", str) not in unsent:
            raise CelltideError(f"each of 'outputs' must be an object that names, once, one of {', '.join(unsent)}.")
        values = unsent.pop(request["name"])
        datatype = "FP32" if values.dtype.kind == "f" else "INT64"
        output = _tensor(request["name"], datatype, list(values.shape))
        if member(request, "parameters", dict, {}).get("binary_data", binary_by_default):
            output["parameters"] = {"binary_data_size": values.nbytes}
            binary += values.tobytes()
        else:
            output["data"] = plain(values.ravel())
        outputs.append(output)
    return outputs, binary
