"""Saved cluster centres, which label cells on the box (docs/formats.md)."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from celltide.arrays import Floats, Ints
from celltide.data.panel import Panel
from celltide.data.readers.parse.kpi_expressions import key
from celltide.data.writing import write_json
from celltide.errors import CelltideError, FileError, listed
from celltide.runtime.tdc import FEATURES, panel_features

FORMAT_VERSION = 1
MAX_BYTES = 16 << 20
UNLABELLED = -1


@dataclass(frozen=True, eq=False)
class Centres:
    """The TDC features at the middle of each cluster."""

    kpis: tuple[str, ...]
    hours: tuple[int, int] | None  # that the features were taken over
    centres: Floats  # (clusters, KPI, 3), from calm to volatile

    def label(self, features: Floats) -> Ints:
        """The nearest centre for each of (cells, KPI, 3). A cell that lacks a feature is UNLABELLED."""
        distances = np.stack([np.square(features - centre).sum(axis=(1, 2)) for centre in self.centres], axis=1)
        return np.where(np.isnan(distances).any(axis=1), UNLABELLED, distances.argmin(axis=1))

    def places(self, kpis: Sequence[str]) -> list[int]:
        """Where the centres' KPIs lie among these."""
        keys = list(map(key, kpis))
        missing = [name for name in self.kpis if key(name) not in keys]
        if missing:
            raise CelltideError(f"the centres need the KPI {listed(missing)}, and the data gives {listed(kpis)}.")
        return [keys.index(key(name)) for name in self.kpis]

    def label_panel(self, panel: Panel) -> Ints:
        """The nearest centre for each cell. The Panel must have the centres' KPIs, in any order."""
        return self.label(panel_features(panel, self.hours)[:, self.places(panel.kpis)])

    def save(self, path: Path) -> None:
        write_json(path, {"format_version": FORMAT_VERSION, "features": FEATURES, **vars(self)})

    @classmethod
    def load(cls, path: Path) -> "Centres":
        if not path.is_file() or path.stat().st_size > MAX_BYTES:
            raise FileError(path, f"no such file, or it is over {MAX_BYTES >> 20} MiB.")
        try:
            fields = json.loads(path.read_bytes())
            version = fields["format_version"]
            if version <= FORMAT_VERSION:
                return cls._from_json(fields)
        except (ValueError, LookupError, TypeError, OverflowError, RecursionError):
            raise FileError(path, "these are not cluster centres. `celltide cluster --centres` writes them.") from None
        versions = f"format version {version}; this celltide reads up to {FORMAT_VERSION}"
        raise FileError(path, f"the centres have the newer {versions}. Upgrade celltide.")

    @classmethod
    def _from_json(cls, fields: dict[str, Any]) -> "Centres":
        kpis = tuple(map(str, fields["kpis"]))
        centres = np.array(fields["centres"], np.float64)
        if centres.shape[1:] != (len(kpis), len(FEATURES)) or not np.isfinite(centres).all():
            raise ValueError("each centre needs finite features for each KPI")
        if not fields["hours"]:
            return cls(kpis, None, centres)
        first_hour, end_hour = map(int, fields["hours"])
        return cls(kpis, (first_hour, end_hour), centres)


def label_text(label: int) -> str:
    """A label as a table shows it: empty for a cell that has none."""
    return "" if label == UNLABELLED else str(label)
