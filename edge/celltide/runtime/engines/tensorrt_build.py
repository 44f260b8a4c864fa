"""Builds TensorRT engines. Precision comes from the graph, which is the one way that TensorRT 10 and 11 share."""

import functools
import importlib
from typing import TYPE_CHECKING, Any

from celltide.errors import CelltideError, FileError
from celltide.runtime.bundle import ONNX, Bundle
from celltide.runtime.engines.onnx_engine import BY_STEP, STEPS_AT_ONCE, step_tables
from celltide.runtime.plan import open_core
from celltide.runtime.probe import WINDOWS
from celltide.runtime.protobuf import with_constants

if TYPE_CHECKING:
    import tensorrt as trt

DEFAULT_MAX_CELLS = 1024
_GRU_NODE = b"\x22\x03GRU"  # a node's op_type, as a protocol buffer has it


@functools.cache
def _library() -> Any:
    """The first of TensorRT and TensorRT for RTX that is installed."""
    for name in ("tensorrt", "tensorrt_rtx", "tensorrt_rtx_bindings"):
        try:
            module = importlib.import_module(name)
        except ImportError:
            continue
        if hasattr(module, "Builder"):  # type stubs alone can be imported too
            if module.__name__ == "tensorrt" and int(module.__version__.split(".")[0]) < 10:
                raise CelltideError(
                    "celltide needs TensorRT 10 or later. With an older one, run trtexec on a plain ONNX file."
                )
            return module
    raise CelltideError(
        "TensorRT is not installed. Install the 'tensorrt' extra: pip install '.[tensorrt]' in the source. "
        "On a Jetson, use JetPack's."
    )


class _Installed:
    """Stands for whichever TensorRT is installed, so that the code can be checked against the standard one."""

    def __getattr__(self, name: str) -> Any:
        return getattr(_library(), name)


if not TYPE_CHECKING:
    trt = _Installed()


@functools.cache
def logger() -> "trt.Logger":
    """TensorRT keeps the first logger that it is given for the life of the process."""
    return trt.Logger(trt.Logger.ERROR)


def version() -> str:
    """The installed library's name and version, as in tensorrt-10.3.0."""
    return f"{_library().__name__}-{_library().__version__}"


def cell_range(bundle: Bundle, max_cells: int | None) -> tuple[int, int]:
    """The fewest and the most cells in one call. By default, a graph may grow to twice its cells."""
    needs = bundle.manifest.graph
    graph = bundle.stored_graph()
    trained_cells = len(graph.cells) if graph else 0
    if needs and needs.fixed_cells:
        return trained_cells, trained_cells
    most = max_cells or max(DEFAULT_MAX_CELLS, 2 * trained_cells)
    if needs:  # the cells of the probe that proves the engine must fit one call too
        most = max(most, WINDOWS)
    return 1, most


def sized(name: str, shape: "trt.Dims", cells: int, steps: int, window: int) -> list[int]:
    """A tensor's shape, with sizes for its dynamic axes, which TensorRT marks as negative."""
    if name in BY_STEP:
        sizes = [steps]
    elif name in ("history", "gaps"):
        sizes = [cells, window]
    else:
        sizes = [cells, steps]
    return [sizes[axis] if shape[axis] < 0 else shape[axis] for axis in range(len(shape))]


def _parse(graph: bytes, parser: "trt.OnnxParser") -> None:
    if parser.parse(graph):
        return
    errors = [parser.get_error(index) for index in range(parser.num_errors)]
    reasons = "; ".join(f"node '{error.node_name()}' ({error.node_operator()}): {error.desc()}" for error in errors)
    raise CelltideError(f"TensorRT refused the graph: {reasons}")


def build_from_onnx(graph: bytes, fewest: int, most: int, window: int = 0) -> bytes:
    """A serialised engine for `fewest` to `most` cells, which is tuned for the most."""
    try:
        builder = trt.Builder(logger())
    except (TypeError, RuntimeError) as error:
        raise CelltideError(f"TensorRT could not start ({error}). It needs an NVIDIA GPU and its driver.") from None
    network = builder.create_network(1 << int(trt.NetworkDefinitionCreationFlag.STRONGLY_TYPED))
    parser = trt.OnnxParser(network, logger())  # it owns the weights, so it must live until the engine is built
    _parse(graph, parser)
    profile = builder.create_optimization_profile()
    for index in range(network.num_inputs):
        tensor = network.get_input(index)
        smallest = sized(tensor.name, tensor.shape, fewest, 1, window)
        largest = sized(tensor.name, tensor.shape, most, STEPS_AT_ONCE, window)
        if smallest != largest or tensor.shape[0] < 0:
            profile.set_shape(tensor.name, trt.Dims(smallest), trt.Dims(largest), trt.Dims(largest))
    config = builder.create_builder_config()
    config.clear_flag(trt.BuilderFlag.TF32)  # or fp32 would mean ten bits of mantissa
    config.add_optimization_profile(profile)
    engine = builder.build_serialized_network(network, config)
    if engine is None:
        raise CelltideError("TensorRT could not build the engine; its messages are above.")
    return bytes(engine)


def build_engine(
    bundle: Bundle,
    precision: str | None = None,
    max_cells: int | None = None,
    any_horizon: bool = False,
    steps: int | None = None,
) -> bytes:
    """A serialised engine for the bundle's present step.

    With `any_horizon`, it takes the tables of steps as inputs. Otherwise it gives `steps` ahead, or the bundle's own.
    """
    precision = precision or bundle.manifest.export["precision"]
    if ONNX[precision] not in bundle:
        raise FileError(bundle.path, f"it holds no {ONNX[precision]}.")
    graph = bundle.onnx_for_any_horizon(precision)
    if bundle.manifest.stepwise and not any_horizon:
        graph = with_constants(graph, step_tables(open_core(bundle.manifest), steps or bundle.manifest.task.horizon))
    half_gru = precision == "fp16" and bundle.fields["format_version"] == 1 and _GRU_NODE in graph
    if half_gru and version().startswith(("tensorrt-10.2.", "tensorrt-10.3.")):
        problem = f"{version()} can give wrong results for a GRU in fp16"
        raise FileError(bundle.path, f"{problem}. Use --precision fp32, or export the checkpoint again.")
    fewest, most = cell_range(bundle, max_cells)
    return build_from_onnx(graph, fewest, most, bundle.manifest.task.window)
