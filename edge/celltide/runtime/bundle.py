"""Opens a bundle and checks it (docs/formats.md)."""

import hashlib
import io
import json
import zipfile
import zlib
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from celltide.arrays import Array
from celltide.data.kinds import KINDS
from celltide.data.times import find_zone, zone_name
from celltide.errors import CelltideError, FileError, listed, quoted
from celltide.runtime.archive import MANIFEST, Archive
from celltide.runtime.archive import MAX_BYTES as MAX_BYTES
from celltide.runtime.archive import MAX_MEMBERS as MAX_MEMBERS
from celltide.runtime.manifest import Manifest

if TYPE_CHECKING:
    from celltide.data.graph import Graph

FORMAT_VERSION = 3

# The members that hold the network, for each precision.
ONNX = {"fp32": "model.onnx", "int8": "model.int8.onnx", "fp16": "model.fp16.onnx"}
PLANS = {"fp32": "model.plan", "int8": "model.int8.plan"}
STEP_INPUTS = "step_inputs.pb"

# What zipfile, json and the manifest's own reader raise for bytes that are not a bundle.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, LookupError, TypeError, RuntimeError)


def fingerprint(fields: dict[str, Any]) -> str:
    """The SHA-256 of a manifest, which covers every member by way of their hashes."""
    hashed_fields = {name: value for name, value in fields.items() if name != "fingerprint"}
    return hashlib.sha256(json.dumps(hashed_fields, sort_keys=True).encode()).hexdigest()


def starts_like_a_checkpoint(data: bytes) -> bool:
    """A safetensors file begins with its header's size in eight bytes, and then the header's JSON."""
    return data[8:10] == b'{"'


def _read_file(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise FileError(path, "no such bundle.")
        if path.stat().st_size > MAX_BYTES:
            raise FileError(path, f"a bundle may be at most {MAX_BYTES >> 20} MiB.")
        return path.read_bytes()
    except OSError as error:
        raise FileError(path, f"cannot be read: {error.strerror}.") from None


class Bundle:
    """A bundle whose hashes hold. It keeps the file's bytes, so replacing the file does not disturb it.

    `fields` is manifest.json as it is stored. `manifest` is read from it, and `adapt` may change that.
    """

    def __init__(self, path: Path, data: bytes | None = None) -> None:
        """With `data`, the file is not read, and `path` only names the bundle in errors."""
        self.path = path
        self.data = _read_file(path) if data is None else data
        if starts_like_a_checkpoint(self.data):
            raise FileError(path, "this is a checkpoint. Make a bundle of it with `celltide export`.")
        if path.suffix.lower() == ".onnx" and not self.data.startswith(b"PK"):
            command = f"celltide export {path.name} --data DATA --out {path.stem}.ctide"
            raise FileError(path, f"this is an ONNX file, and no bundle. Make one of it with `{command}`.")
        try:
            self._archive = Archive(path, self.data)
            self.fields: dict[str, Any] = json.loads(self.read(MANIFEST))
            self._check_manifest()
            self._check_member_names()
            self._check_member_hashes()
            self.manifest = Manifest.from_json(self.fields)
        except FileError:
            raise
        except _DAMAGE as error:
            raise FileError(path, f"this is not a bundle, or it is cut or damaged ({error}). Copy it again.") from None
        self.fingerprint: str = self.fields["fingerprint"]

    def _check_manifest(self) -> None:
        if self.fields["format_version"] > FORMAT_VERSION:
            versions = f"format version {self.fields['format_version']}; this celltide reads up to {FORMAT_VERSION}"
            raise FileError(self.path, f"the bundle has the newer {versions}. Upgrade celltide.")
        if self.fields["fingerprint"] != fingerprint(self.fields):
            raise FileError(self.path, "manifest.json was altered: its hash does not match. Export the bundle again.")

    def _check_member_names(self) -> None:
        present = Counter(self._archive.names)
        expected = Counter([*self.fields["sha256"], MANIFEST])
        if present != expected:
            names = listed(map(str, [*(present - expected), *(expected - present)]))
            raise FileError(self.path, f"members were added or removed: {names}. Export the bundle again.")

    def _check_member_hashes(self) -> None:
        for name, expected in self.fields["sha256"].items():
            digest = hashlib.sha256()
            for block in self._archive.blocks(name):
                digest.update(block)
            if digest.hexdigest() != expected:
                raise FileError(self.path, f"{name} was altered: its SHA-256 hash does not match. Copy it again.")

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the stored bytes and plain settings, which every later release can read."""
        task = self.manifest.task
        return Bundle, (self.path, self.data), (task.step, task.timezone, task.kpi_kind)

    def __setstate__(self, settings: tuple[int, str | None, str | None]) -> None:
        self.adapt(*settings)

    def __contains__(self, name: str) -> bool:
        return name in self.fields["sha256"]

    def read(self, name: str) -> bytes:
        """The bytes of one member."""
        return b"".join(self._archive.blocks(name))

    def adapt(self, step: int | None = None, timezone: str | None = None, kind: str | None = None) -> "Bundle":
        """Sets the starter's step, the time zone and the KPI's kind, in place. None keeps what the bundle has."""
        timezone = zone_name(timezone)
        find_zone(timezone)  # refuses an unknown one
        if kind not in (None, *KINDS):
            raise CelltideError(f"kind must be one of {', '.join(KINDS)}, not {quoted(str(kind))}.")
        task = self.manifest.task
        manifest = self.manifest.at_step(step or task.step)
        self.manifest = manifest.with_task(timezone=timezone or task.timezone, kpi_kind=kind or task.kpi_kind)
        return self

    def onnx_for_any_horizon(self, precision: str) -> bytes:
        """The ONNX graph. A stepwise one is stored with the tables of its own horizon, which here become inputs."""
        graph = self.read(ONNX[precision])
        if not self.manifest.stepwise:
            return graph
        table_bytes = self.manifest.export["table_bytes"]
        return self.read(STEP_INPUTS) + graph[table_bytes:]

    def stored_graph(self) -> "Graph | None":
        """The cells and edges that a graph model was trained on; None for any other model."""
        if not self.manifest.graph:
            return None
        from celltide.data.graph import Graph  # most models have none, and start sooner without it

        return Graph.from_arrays(self.arrays("graph"))

    def sizes(self) -> dict[str, int]:
        """Each member's unpacked size in bytes."""
        return self._archive.sizes()

    def arrays(self, folder: str) -> dict[str, Array]:
        """The .npy members of a folder, by their names without the ending."""
        names = [name for name in self.fields["sha256"] if name.startswith(f"{folder}/")]
        return {Path(name).stem: np.load(io.BytesIO(self.read(name)), allow_pickle=False) for name in names}
