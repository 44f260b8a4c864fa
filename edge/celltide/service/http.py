"""The web application: which handler serves which path, the token, and how an error is answered."""

import base64
import hmac
import itertools
import time
from typing import Any

import falcon
from falcon import Request, Response
from prometheus_client import CollectorRegistry, Histogram, generate_latest

from celltide.errors import CelltideError
from celltide.service.bodies import TooLarge
from celltide.service.cell_metrics import cell_metrics
from celltide.service.handlers.messages import send
from celltide.service.handlers.models import ModelRoutes
from celltide.service.handlers.rows import RowRoute
from celltide.service.handlers.writes import WRITE_PATHS, WriteRoute
from celltide.service.metrics import registry_for
from celltide.service.old_keywords import also_takes_hub
from celltide.service.openapi import OPEN_PATHS, description
from celltide.service.routes import ROW_ROUTES
from celltide.service.worker import Worker

# Each path of the prediction protocols, with the suffix of its method in `ModelRoutes`.
_MODEL_PATHS = {
    "/": "root",
    "/v1/models": "models",
    "/v1/models/{name}": "model_ready",
    "/v1/models/{name}:predict": "predict",
    "/v2": "server",
    "/v2/health/live": "live",
    "/v2/health/ready": "ready",
    "/v2/repository/index": "index",
    "/v2/models": "models",
    "/v2/models/{name}": "metadata",
    "/v2/models/{name}/ready": "model_ready",
    "/v2/models/{name}/infer": "infer",
    "/v2/models/{name}/config": "config",
    "/v2/models/{name}/versions/{version}": "metadata",
    "/v2/models/{name}/versions/{version}/ready": "model_ready",
    "/v2/models/{name}/versions/{version}/infer": "infer",
    "/v2/models/{name}/versions/{version}/config": "config",
}


@also_takes_hub
def application(worker: Worker, token: bytes | None, accept_writes: bool = False) -> Any:
    """Returns the WSGI application. With a token, every path but the OPEN_PATHS asks for it."""
    registry, latency = registry_for(worker, with_cells=False)
    app: Any = falcon.App(middleware=[_Gate(token, latency)])
    app.add_error_handler(CelltideError, _refuse)
    app.set_error_serializer(_explain)
    for name in ROW_ROUTES:
        app.add_route(f"/{name}", RowRoute(worker, name))
    app.add_route("/metrics", _MetricsRoute(worker, registry))
    app.add_route("/openapi.json", _Description(description(worker.names, needs_token=token is not None)))
    write_route = WriteRoute(worker, accept_writes)
    for path in WRITE_PATHS:
        app.add_route(path, write_route)
    app.add_route("/ping", write_route, suffix="ping")
    model_routes = ModelRoutes(worker)
    for path, suffix in _MODEL_PATHS.items():
        app.add_route(path, model_routes, suffix=suffix)
    return app


class _Gate:
    """Asks for the token, and times each request."""

    def __init__(self, token: bytes | None, latency: Histogram) -> None:
        self._token = token
        self._latency = latency

    def process_request(self, request: Request, response: Response) -> None:
        request.context.began = time.perf_counter()
        response.set_header("X-Content-Type-Options", "nosniff")
        if self._token is None or request.path in OPEN_PATHS:
            return
        if not hmac.compare_digest(_given_token(request), self._token):
            advice = "send the header 'Authorization: Bearer TOKEN'."
            raise falcon.HTTPUnauthorized(description=advice, challenges=["Bearer"])

    def process_response(self, request: Request, response: Response, *_: object) -> None:
        route = request.uri_template or "other"  # never the path: a client must not be able to add series
        seconds = time.perf_counter() - request.context.began
        self._latency.labels(route, str(response.status_code)).observe(seconds)


def _given_token(request: Request) -> bytes:
    """InfluxDB 2's clients call the scheme `Token`. Those of InfluxDB 1 can only send a user and a password."""
    scheme, _, credentials = (request.auth or "").partition(" ")
    if scheme.lower() in ("bearer", "token"):
        return credentials.strip().encode("latin-1")
    if scheme.lower() == "basic":
        try:
            _user, _, password = base64.b64decode(credentials).partition(b":")
        except ValueError:
            return b""
        return password
    return b""


class _Description:
    def __init__(self, document: dict[str, Any]) -> None:
        self._document = document

    def on_get(self, request: Request, response: Response) -> None:
        response.media = self._document


class _MetricsRoute:
    def __init__(self, worker: Worker, registry: CollectorRegistry) -> None:
        self._worker = worker
        self._registry = registry

    def on_get(self, request: Request, response: Response) -> None:
        of_cells = cell_metrics(self._worker.answers, self._worker.policy.max_series)
        pieces = itertools.chain([generate_latest(self._registry)], of_cells)
        send(response, pieces, "text/plain; version=0.0.4; charset=utf-8")


def _refuse(request: Request, response: Response, error: CelltideError, parameters: dict[str, Any]) -> None:
    response.status = 413 if isinstance(error, TooLarge) else 400
    response.media = _error_body(request, str(error))


def _explain(request: Request, response: Response, error: falcon.HTTPError) -> None:
    response.media = _error_body(request, error.description or error.title)


def _error_body(request: Request, message: str) -> dict[str, str]:
    if request.path in WRITE_PATHS:  # InfluxDB 2's clients show `message`
        return {"error": message, "message": message}
    return {"error": message}
