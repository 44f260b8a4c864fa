"""What Triton and trtexec must be told about a plain file."""

import re
import shlex
from pathlib import Path

import onnx

from celltide.data.writing import whole_file
from celltide.errors import FileError
from celltide_export.plain.graph import Plain, shape_of, summary

_CONFIG_HEADING = "# Written by celltide export:"
_DATA_TYPES: dict[int, str] = {onnx.TensorProto.FLOAT: "TYPE_FP32", onnx.TensorProto.INT32: "TYPE_INT32"}
_VERSION = "1"


class TritonModel:
    """The place of one model in a Triton model repository."""

    def __init__(self, repository: Path, name: str) -> None:
        """The name stands in URLs and in config.pbtxt, so any but plain characters are replaced."""
        self.name = re.sub(r"[^A-Za-z0-9_.-]|^\.", "_", name)
        self.folder = repository / self.name
        self.config_path = self.folder / "config.pbtxt"
        self.onnx_path = self.folder / _VERSION / "model.onnx"

    def check_free(self) -> None:
        """Refuses a place that holds anything but an earlier export."""
        for folder in self.onnx_path.parents:
            if folder.exists() and not folder.is_dir():
                raise FileError(folder, "this is a file, and --triton needs a folder here.")
        if not self.folder.exists():
            return
        way_out = "Move it away, or give --triton another folder"
        for entry in self.folder.iterdir():
            if entry.name.isdigit() and entry.name != _VERSION:
                raise FileError(entry, f"Triton would serve this version with the new configuration. {way_out}.")
        if self.config_path.is_file() and not self.config_path.read_bytes().startswith(_CONFIG_HEADING.encode()):
            raise FileError(self.config_path, f"celltide did not write this configuration. {way_out}.")

    def write(self, file: bytes, config: str) -> None:
        try:
            self.onnx_path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise FileError(self.folder, f"cannot be made: {error.strerror}.") from None
        # The configuration comes first, as Triton would make up a wrong one for a graph model that lacks it.
        with whole_file(self.config_path) as config_file:
            config_file.write(config.encode())
        with whole_file(self.onnx_path) as onnx_file:
            onnx_file.write(file)


def _tensor_entry(role: str, declared: onnx.ValueInfoProto, is_batched: bool) -> str:
    """With batching, Triton puts the first axis in front by itself. It writes a free axis as -1."""
    sizes = [size if isinstance(size, int) else -1 for size in shape_of(declared)]
    dims = sizes[1:] if is_batched else sizes
    data_type = _DATA_TYPES[declared.type.tensor_type.elem_type]
    return f'{role} {{ name: "{declared.name}" data_type: {data_type} dims: {dims} }}'


def triton_config(plain: Plain, name: str, max_cells: int) -> str:
    """The text of config.pbtxt. It lists the inputs and the outputs, so Triton's ONNX backend completes nothing."""
    is_batched = plain.description.graph is None
    lines = [f"{_CONFIG_HEADING} {summary(plain.description)}.", f'name: "{name}"', 'backend: "onnxruntime"']
    if is_batched:
        lines += [f"max_batch_size: {max_cells}", "dynamic_batching { }"]
    else:
        lines += ["# Requests must not be joined: `neighbours` holds row numbers of one request.", "max_batch_size: 0"]
    lines += [_tensor_entry("input", declared, is_batched) for declared in plain.model.graph.input]
    lines += [_tensor_entry("output", declared, is_batched) for declared in plain.model.graph.output]
    return "\n".join(lines) + "\n"


def _shapes(model: onnx.ModelProto, cells: int) -> str:
    """The inputs' shapes for a number of cells, as in history:12x672,clock:12x8."""
    shapes = []
    for declared in model.graph.input:
        sizes = [cells, *shape_of(declared)[1:]]
        shapes.append(f"{declared.name}:{'x'.join(map(str, sizes))}")
    return ",".join(shapes)


def trtexec_line(plain: Plain, path: Path, precision: str, max_cells: int) -> str:
    """The command that builds an engine for 1 to `max_cells` cells. Given no shapes, trtexec builds for one cell."""
    words = ["trtexec", f"--onnx={path}", f"--saveEngine={path.with_suffix('.engine')}", "--noTF32"]
    if precision != "fp32":
        words.append("--stronglyTyped")
    if not plain.description.fixed_cells:
        words.append(f"--minShapes={_shapes(plain.model, 1)}")
        words.append(f"--optShapes={_shapes(plain.model, max_cells)}")
        words.append(f"--maxShapes={_shapes(plain.model, max_cells)}")
    return shlex.join(words)
