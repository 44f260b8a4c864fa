"""Watch a folder of counter files, and serve forecasts over HTTP."""

import argparse
import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from celltide.api.sleeping import sleep_rule
from celltide.commands import flags
from celltide.data.times import steps_in
from celltide.decisions.sleep import kept_awake
from celltide.errors import CelltideError, log
from celltide.runtime.bundle import Bundle
from celltide.runtime.model import Model

if TYPE_CHECKING:
    from celltide.service.policy import Policy
    from celltide.service.trust import Trust


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--bundle",
        type=Path,
        action="append",
        default=[],
        help="a model; may repeat (default: the built-in starter model)",
    )
    add("--watch", type=Path, required=True, metavar="DIR", help="where files land; it is only read")
    add("--state", type=Path, required=True, metavar="DIR", help="where the history is kept")
    add("--listen", default="127.0.0.1:8080", metavar="ADDRESS:PORT", help="default: %(default)s")
    add("--token-file", type=Path, metavar="FILE", help="the bearer token, which any address but loopback needs")
    add("--accept-writes", action="store_true", help="take readings in InfluxDB's line protocol, at POST /write")
    add(
        "--trust",
        type=Path,
        action="append",
        metavar="KEY.pem",
        help="serve only a bundle whose BUNDLE.sig is this Ed25519 key's signature; may repeat",
    )
    add("--config", type=Path, metavar="FILE", help="a TOML file whose keys are these flags")
    add(
        "--stale-after",
        type=flags.duration,
        metavar="DURATION",
        help="of silence (default: 1h, and at least two steps)",
    )
    add(
        "--max-series",
        type=flags.bounded(int, 1),
        metavar="N",
        help="of celltide_forecast, past which /metrics gives fewer steps ahead (default: 100,000)",
    )
    flags.add_horizon(parser)
    flags.add_coverage(parser)
    flags.add_above(parser, " (default for /congestion: the 0.995 quantile of each cell's window)")
    add(
        "--congestion-horizon",
        metavar="STEPS",
        help="how far ahead /congestion looks: steps, or a span (default: 7d, or as far as the bundle reaches)",
    )
    flags.add_at_least(parser)
    flags.add_false_alerts(parser)
    flags.add_sleep(parser)
    flags.add_imbalance(parser, required=False)
    flags.add_engine(parser)
    flags.add_reading(parser)


def run(arguments: argparse.Namespace) -> None:
    # These need the `serve` extra, or are slow to import, and `celltide --help` loads this module too.
    from celltide.service.access import address_of, read_token
    from celltide.service.folder import Folder
    from celltide.service.server import serve
    from celltide.service.state import State
    from celltide.service.worker import Worker

    token = read_token(arguments.token_file) if arguments.token_file else None
    address = address_of(arguments.listen, has_token=token is not None)
    _check_flags(arguments)
    opener = _opener(arguments)
    policy = _policy(arguments)
    trust = _trust(arguments)
    reading = flags.reading_flags(arguments)
    if not arguments.bundle:
        log.info("no --bundle: the built-in starter model will serve, at the step of the first files.")
    with (
        contextlib.closing(Folder(arguments.watch, left_out=arguments.state)) as folder,
        contextlib.closing(State(arguments.state)) as state,
    ):
        worker = Worker(state, folder, arguments.bundle, arguments.neighbour_bundle, opener, reading, policy, trust)
        if "idle" not in worker.routes:
            _refuse_sleep_flags(arguments)
        serve(worker, address, token, arguments.accept_writes)


def _check_flags(arguments: argparse.Namespace) -> None:
    if (arguments.load is None) != (arguments.graph is None):
        raise CelltideError("--graph and --load go together: they configure /imbalance.")
    if arguments.on_conflict == "error":
        raise CelltideError("in the service, the file modified last always wins. Leave --on-conflict out.")
    if arguments.state.resolve() == arguments.watch.resolve():
        raise CelltideError("--state must not be the watched folder, which is never written to.")
    for horizon in filter(None, (arguments.horizon, arguments.congestion_horizon)):
        steps_in(horizon, 1)  # checks its spelling now, as the starter is opened only once files have come


def _refuse_sleep_flags(arguments: argparse.Namespace) -> None:
    """With no threshold nothing is planned, so these flags would have no effect."""
    for name in ("risk", "min_duration", "cover", "watts"):
        if getattr(arguments, name) is not None:
            raise CelltideError(f"--{name.replace('_', '-')} is about sleep. Say what is idle with --idle-below.")


def _opener(arguments: argparse.Namespace) -> Callable[[Bundle], Model]:
    """Returns a function that opens a bundle with the engine's flags, and refuses one that falls short of --horizon."""
    inputs = flags.inputs(arguments)

    def open_bundle(bundle: Bundle) -> Model:
        model = inputs.open(bundle)
        if not model.manifest.idle:
            model.steps(arguments.horizon)
        return model

    return open_bundle


def _trust(arguments: argparse.Namespace) -> "Trust | None":
    if not arguments.trust:
        return None
    from celltide.service.trust import Trust

    return Trust(arguments.trust)


def _policy(arguments: argparse.Namespace) -> "Policy":
    from celltide.service.policy import MAX_SERIES, Policy

    above, idle_below = flags.limits(arguments)
    sleep = sleep_rule(
        flags.read_options(arguments),
        confidence=arguments.confidence,
        risk=arguments.risk,
        min_duration=arguments.min_duration,
        cover=arguments.cover,
        cover_below=arguments.cover_below,
        watts=arguments.watts,
    )
    return Policy(
        coverage=arguments.coverage,
        stale_after=arguments.stale_after,
        confidence=sleep.confidence,
        awake=kept_awake(arguments.keep_awake, None),
        imbalance=flags.imbalance_rule(arguments) if arguments.graph else None,
        horizon=arguments.horizon,
        above=above,
        idle_below=idle_below,
        false_alerts=arguments.false_alerts,
        max_series=arguments.max_series or MAX_SERIES,
        risk=sleep.risk,
        min_duration=sleep.min_duration,
        covers=sleep.covers,
        watts=sleep.watts,
        congestion_horizon=arguments.congestion_horizon,
        at_least=arguments.at_least,
    )
