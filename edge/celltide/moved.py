"""Keeps the modules and names of earlier releases importing. Nothing is looked up until an old one is used."""

import importlib
import sys
from collections.abc import Sequence
from functools import partial
from importlib.machinery import ModuleSpec, SourceFileLoader
from types import ModuleType
from typing import Any

# A module that moved or was split, and the modules that took its names. Those may have moved again.
MOVED = {
    "celltide.bands": ["celltide.runtime.bands"],
    "celltide.bundle": ["celltide.runtime.bundle"],
    "celltide.clusters": ["celltide.decisions.clusters"],
    "celltide.commands.opening": ["celltide.runtime.inputs", "celltide.decisions.sleep"],
    "celltide.data.readers.assemble": ["celltide.data.readers.assemble.assembler"],
    "celltide.data.readers.assemble.assembler": ["celltide.data.readers.assemble.merging"],
    "celltide.data.readers.assemble.table_readings": ["celltide.data.readers.assemble.table_times"],
    "celltide.data.readers.parse.stamps": ["celltide.data.readers.parse.stamp_columns"],
    "celltide.data.readers.recognise.column_roles": ["celltide.data.readers.recognise.cell_columns"],
    "celltide.data.readers.assemble.resample": ["celltide.data.readers.assemble.binning"],
    "celltide.data.readers.cell_names": ["celltide.data.readers.assemble.cell_names"],
    "celltide.data.readers.counters": ["celltide.data.readers.formats.counter_files"],
    "celltide.data.readers.files": ["celltide.data.readers.file_bytes"],
    "celltide.data.readers.formats.delimited": [
        "celltide.data.readers.formats.text_table",
        "celltide.data.readers.formats.text_encoding",
    ],
    "celltide.data.readers.formats.text_table": [
        "celltide.data.readers.formats.delimited",
        "celltide.data.readers.formats.json_lines",
        "celltide.data.readers.formats.times_in_header",
    ],
    "celltide.data.readers.formats.text_files": [
        "celltide.data.readers.formats.text_columns",
        "celltide.data.readers.recognise.data_rows",
    ],
    "celltide.data.readers.formats.workbook": ["celltide.data.readers.formats.workbook_sheets"],
    "celltide.data.readers.formats.performance_xml": [
        "celltide.data.readers.formats.xml_stream",
        "celltide.data.readers.formats.measurements",
    ],
    "celltide.data.readers.grid": ["celltide.data.readers.assemble.grid"],
    "celltide.data.readers.header": ["celltide.data.readers.recognise.header"],
    "celltide.data.readers.kpis": ["celltide.data.readers.parse.kpi_expressions"],
    "celltide.data.readers.layout": [
        "celltide.data.readers.recognise.column_roles",
        "celltide.data.readers.recognise.header",
    ],
    "celltide.data.readers.local": ["celltide.data.readers.parse.local_time"],
    "celltide.data.readers.markers": ["celltide.data.readers.assemble.markers"],
    "celltide.data.readers.measurements": ["celltide.data.readers.formats.performance_xml"],
    "celltide.data.readers.notes": ["celltide.data.readers.recognise.row_notes"],
    "celltide.data.readers.numbers": ["celltide.data.readers.parse.numbers"],
    "celltide.data.readers.parquet": ["celltide.data.readers.formats.parquet"],
    "celltide.data.readers.percent_formats": ["celltide.data.readers.formats.workbook_percentages"],
    "celltide.data.readers.readings": ["celltide.data.readers.file_contents"],
    "celltide.data.readers.records": ["celltide.data.readers.side_tables"],
    "celltide.data.readers.resample": ["celltide.data.readers.assemble.resample"],
    "celltide.data.readers.rows": ["celltide.data.readers.formats.text_files"],
    "celltide.data.readers.sample": ["celltide.data.readers.recognise.sample"],
    "celltide.data.readers.shares": ["celltide.data.readers.sharding"],
    "celltide.data.readers.sieve": ["celltide.data.readers.recognise.data_rows"],
    "celltide.data.readers.stamps": ["celltide.data.readers.parse.stamps"],
    "celltide.data.readers.store": ["celltide.data.readers.assemble.store"],
    "celltide.data.readers.table": [
        "celltide.data.readers.assemble.table_readings",
        "celltide.data.readers.assemble.table_columns",
    ],
    "celltide.data.readers.table_columns": ["celltide.data.readers.assemble.table_columns"],
    "celltide.data.readers.text": ["celltide.data.readers.formats.delimited"],
    "celltide.data.readers.text_tables": ["celltide.data.readers.formats.text_table"],
    "celltide.data.readers.time_columns": ["celltide.data.readers.recognise.time_columns"],
    "celltide.data.readers.typed": ["celltide.data.readers.formats.typed_columns"],
    "celltide.data.readers.vocabulary": ["celltide.data.readers.recognise.vocabulary"],
    "celltide.data.readers.workbook": ["celltide.data.readers.formats.workbook"],
    "celltide.decisions.unusual": ["celltide.decisions.evidence"],
    "celltide.dynamics": ["celltide.runtime.tdc"],
    "celltide.engines": ["celltide.runtime.engines"],
    "celltide.engines.feeding": ["celltide.runtime.engines.onnx_engine"],
    "celltide.engines.onnx": ["celltide.runtime.engines.onnxruntime"],
    "celltide.events": ["celltide.data.events"],
    "celltide.forecasting": [
        "celltide.runtime.forecasting",
        "celltide.decisions.sleep",
        "celltide.evaluation.backtest",
    ],
    "celltide.graph": ["celltide.data.graph", "celltide.runtime.neighbours"],
    "celltide.graph_model": ["celltide.runtime.graph_model"],
    "celltide.idle": ["celltide.runtime.idle_windows"],
    "celltide.imbalance": ["celltide.decisions.imbalance"],
    "celltide.inspection": ["celltide.runtime.inspection"],
    "celltide.loading": ["celltide.runtime.loading"],
    "celltide.manifest": ["celltide.runtime.manifest"],
    "celltide.model": ["celltide.runtime.model"],
    "celltide.output": ["celltide.data.writing"],
    "celltide.panel": ["celltide.data.panel"],
    "celltide.readers": ["celltide.data.readers"],
    "celltide.results": ["celltide.decisions.rows"],
    "celltide.scores": [
        "celltide.evaluation.scores",
        "celltide.evaluation.events",
        "celltide.evaluation.naive",
        "celltide.data.panel",
    ],
    "celltide.service.answers": ["celltide.service.policy", "celltide.service.routes"],
    "celltide.service.history": ["celltide.service.stored_times"],
    "celltide.service.hub": ["celltide.service.worker"],
    "celltide.service.intake": ["celltide.service.file_columns", "celltide.service.feeds"],
    "celltide.service.metrics": ["celltide.service.cell_metrics"],
    "celltide.service.outlook": ["celltide.service.answers"],
    "celltide.service.protocols": [
        "celltide.service.bodies",
        "celltide.service.protocols.prediction",
        "celltide.service.protocols.kserve_v1",
        "celltide.service.protocols.open_inference",
    ],
    "celltide.service.running": ["celltide.service.running_error", "celltide.service.spell_watch"],
    "celltide.service.server": ["celltide.service.access"],
    "celltide.service.state": ["celltide.service.database"],
    "celltide.service.web": ["celltide.service.http"],
    "celltide.service.worker": ["celltide.service.feeds"],
    "celltide.starter": ["celltide.runtime.starter"],
    "celltide.times": ["celltide.data.times"],
    "celltide.window": ["celltide.runtime.window"],
    "celltide_export.command": ["celltide_export.commands.export"],
    "celltide_export.lower": ["celltide_export.operands", "celltide_export.node_rules"],
    "celltide_export.plan": ["celltide_export.instructions", "celltide_export.phases", "celltide.runtime.plan"],
    "celltide_export.starter": ["celltide_training.pretraining"],
    "celltide_export.wrap": ["celltide_export.standardisation"],
    "celltide_training.commands.train": ["celltide_export.commands.train", "celltide_export.functions"],
    "celltide_training.descent": ["celltide_training.optimizer"],
    "celltide_training.loop": ["celltide_training.training_data"],
    "celltide_training.models.amf_stgcn": ["celltide_training.models.graph.amf_stgcn"],
    "celltide_training.models.blocks": ["celltide_training.models.layers.per_cell"],
    "celltide_training.models.dlinear": ["celltide_training.models.per_cell.dlinear"],
    "celltide_training.models.ensemble": ["celltide_training.models.legacy.ensemble"],
    "celltide_training.models.fmlp": ["celltide_training.models.per_cell.fmlp"],
    "celltide_training.models.graph_blocks": ["celltide_training.models.layers.graph"],
    "celltide_training.models.gru": ["celltide_training.models.per_cell.gru"],
    "celltide_training.models.gtcn": ["celltide_training.models.graph.gtcn"],
    "celltide_training.models.lstnet": ["celltide_training.models.per_cell.lstnet"],
    "celltide_training.models.mlp": ["celltide_training.models.per_cell.mlp"],
    "celltide_training.models.moq": ["celltide_training.models.per_cell.moq"],
    "celltide_training.models.own": ["celltide_training.models.user_network"],
    "celltide_training.models.slotcast": [
        "celltide_training.models.per_cell.slotcast",
        "celltide_training.models.layers.quantiles",
        "celltide_training.models.legacy.slotcast",
    ],
    "celltide_training.pretraining": ["celltide_training.disturbances"],
    "celltide_training.simulation.network": ["celltide_training.simulation.scenario"],
    "celltide_training.windows": ["celltide_training.augmentation"],
    "celltide_training.models.slotmix": ["celltide_training.models.per_cell.slotmix"],
    "celltide_training.models.tdanet": ["celltide_training.models.per_cell.tdanet"],
    "celltide_training.models.tgcn": ["celltide_training.models.graph.tgcn"],
    "celltide_training.models.ven": ["celltide_training.models.per_cell.ven"],
}

# Packages that moved whole: each of their modules kept its last name.
MOVED_WHOLE = ("celltide.engines", "celltide.readers")

# A name that changed, under any module that has held it, and what it is called today.
RENAMED = {
    "celltide_bench.accuracy.graphs.IDLE": "celltide_bench.accuracy.departures.IDLE_FLAGS",
    "celltide_bench.accuracy.peaks.LOAD_QUANTILE": "celltide_bench.accuracy.decisions.LOAD_QUANTILE",
    "celltide_bench.report.content.LEVELS": "celltide_bench.report.curves.LEVELS",
    "celltide_training.commands.simulate.MAX_EVENT_CELLS": "celltide_training.functions.simulation.MAX_EVENT_CELLS",
    "celltide_training.commands.simulate.MAX_VALUES": "celltide_training.functions.simulation.MAX_VALUES",
    "celltide_training.commands.train.MODEL_FLAGS": "celltide_export.functions.MODEL_FLAGS",
    "celltide.forecasting.slices": "celltide.runtime.forecasting.slices_for_origins",
    "celltide.model.origin_seconds": "celltide.data.times.origin_seconds",
    "celltide.service.hub.Hub": "celltide.service.worker.Worker",
    "celltide.service.outlook.Outlook": "celltide.service.answers.Answers",
    "celltide.service.outlook.outlook": "celltide.service.answers.answers_of",
    "celltide_export.probe.LEVELS": "celltide_export.probe.SCALES",
    "celltide_training.job.MIN_DAYS": "celltide_training.job.MIN_SEASONS",
    "celltide_training.descent.Descent": "celltide_training.optimizer.Optimizer",
}

# Modules of today under which an old name may be asked for.
_HOSTS = {*MOVED, *(old.rpartition(".")[0] for old in (*MOVED, *RENAMED))}


def _homes(module: str) -> list[str]:
    """The modules that took this module's names, and then those that took theirs."""
    package, _, last_name = module.rpartition(".")
    if package in MOVED_WHOLE and module not in MOVED:
        homes = [f"{MOVED[package][0]}.{last_name}"]
    else:
        homes = list(MOVED.get(module, []))
    for home in homes:  # the list grows while it is walked
        homes.extend(later for later in MOVED.get(home, []) if later not in homes)
    return homes


def _look_up(module: str, name: str) -> Any:
    """What `module.name` was in an earlier release."""
    if f"{module}.{name}" in MOVED:
        return importlib.import_module(f"{module}.{name}")
    if not name.startswith("__"):
        for home in (module, *_homes(module)):
            if f"{home}.{name}" in RENAMED:
                new_module, _, new_name = RENAMED[f"{home}.{name}"].rpartition(".")
                return getattr(importlib.import_module(new_module), new_name)
            names = vars(importlib.import_module(home))
            if name in names:
                return names[name]
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


def _answer_to_old_names(module: ModuleType) -> None:
    vars(module).setdefault("__getattr__", partial(_look_up, module.__name__))


class _HostLoader(SourceFileLoader):
    """Loads a module that still exists, but has lost some of its names."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _answer_to_old_names(module)


class _OldPathLoader:
    """Makes a module for a path that has no file any more."""

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in _homes(module.__name__):
            for name, value in vars(importlib.import_module(home)).items():
                is_submodule = isinstance(value, ModuleType) and value.__name__ == f"{home}.{name}"
                if not name.startswith("__") and not is_submodule and f"{module.__name__}.{name}" not in RENAMED:
                    vars(module).setdefault(name, value)
        vars(module)["__getattr__"] = partial(_look_up_under_old_path, module.__name__)


def _look_up_under_old_path(module: str, name: str) -> Any:
    """As `_look_up`, but a module of a package that moved whole comes under its old path, with its old names."""
    if module in MOVED_WHOLE and _is_module(f"{MOVED[module][0]}.{name}"):
        return importlib.import_module(f"{module}.{name}")
    return _look_up(module, name)


def _is_module(name: str) -> bool:
    from importlib.util import find_spec

    return find_spec(name) is not None


class _Finder:
    """The first of Python's finders. It leaves every module alone that the tables above do not name."""

    def find_spec(self, name: str, path: Sequence[str] | None = None, target: object = None) -> ModuleSpec | None:
        if name not in _HOSTS and name.rpartition(".")[0] not in MOVED_WHOLE:
            return None
        spec = self._spec_of_others(name, path)
        if spec is None and _homes(name):
            # As a package with no folder, an old module's children come here too, and are not loaded a second time.
            return ModuleSpec(name, _OldPathLoader(), is_package=True)  # type: ignore[arg-type]
        if spec is not None and type(spec.loader) is SourceFileLoader:
            spec.loader = _HostLoader(spec.loader.name, spec.loader.path)
        return spec

    def _spec_of_others(self, name: str, path: Sequence[str] | None) -> ModuleSpec | None:
        for finder in sys.meta_path:
            if isinstance(finder, _Finder):
                continue
            spec = finder.find_spec(name, path)
            # The folder of a package that moved may be left behind, with only its bytecode in it.
            if spec is not None and spec.origin is not None:
                return spec
        return None


def install() -> None:
    """From now on, old paths import, and old names are found."""
    sys.meta_path.insert(0, _Finder())
    for name in _HOSTS & sys.modules.keys():
        _answer_to_old_names(sys.modules[name])


def attribute(name: str) -> Any:
    """An old module as an attribute, as in `celltide.bundle.Bundle` after `import celltide`."""
    return _look_up("celltide", name)
