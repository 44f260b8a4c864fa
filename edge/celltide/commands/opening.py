"""Opens the model and the data that parsed flags name, for commands that other packages add."""

import argparse
import itertools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from celltide.commands import flags
from celltide.data.panel import Panel
from celltide.runtime.bundle import Bundle
from celltide.runtime.inputs import Inputs, time_of
from celltide.runtime.model import Model


def open_bundle(bundle: Bundle, arguments: argparse.Namespace) -> Model:
    """The bundle's model, on the engine that the flags choose."""
    return flags.inputs(arguments).open(bundle)


def data_for(model: Model, arguments: argparse.Namespace, graph: Path | None = None) -> Iterator[Panel]:
    """The data as the model reads it, in pieces where the model allows that."""
    return (panel for _, panel in _inputs(arguments, graph).pairs_for(model))


def whole_data_for(model: Model, arguments: argparse.Namespace, graph: Path | None = None) -> Panel:
    """The data as the model reads it, in one Panel."""
    _, panel = next(_inputs(arguments, graph).pairs_for(model, whole=True))
    return panel


def model_and_data(arguments: argparse.Namespace, graph: Path | None = None) -> tuple[Model, Iterator[Panel]]:
    """The model of --bundle, or else the starter, and the pieces of the data."""
    pairs = replace(_inputs(arguments, graph), bundle=arguments.bundle).pairs()
    model, first_piece = next(pairs)
    return model, itertools.chain([first_piece], (panel for _, panel in pairs))


def since(arguments: argparse.Namespace, model: Model) -> int | None:
    """--since in seconds since 1970. A time with no offset is in the model's zone."""
    return time_of(arguments.since, model)


def _inputs(arguments: argparse.Namespace, graph: Path | None) -> Inputs:
    return replace(flags.inputs(arguments), graph=graph)
