"""The HTTP routes. None of them loads a model or reads a path."""

import contextlib
import hmac
import time
from typing import Any

import falcon
from falcon import Request, Response
from prometheus_client import Histogram, generate_latest

from celltide import __version__
from celltide.data.readers.parse.kpi_expressions import key
from celltide.errors import CelltideError, nearest, quoted
from celltide.runtime.model import Model
from celltide.service.answers import ROUTES
from celltide.service.bodies import MAX_BODY, TooLarge, inflated
from celltide.service.metrics import registry_for
from celltide.service.old_keywords import also_takes_hub
from celltide.service.protocols.kserve_v1 import predict_v1
from celltide.service.protocols.open_inference import infer_v2, metadata_v2, triton_config
from celltide.service.worker import Worker

_HEADER_LENGTH = "Inference-Header-Content-Length"


class _Gate:
    """Asks for the token, and times each request."""

    def __init__(self, token: bytes | None, latency: Histogram) -> None:
        self._token, self._latency = token, latency

    def process_request(self, request: Request, response: Response) -> None:
        request.context.began = time.perf_counter()
        response.set_header("X-Content-Type-Options", "nosniff")
        scheme, _, given = (request.auth or "").partition(" ")
        if self._token is None or request.path in ("/", "/v2/health/live", "/v2/health/ready"):
            return
        if scheme.lower() != "bearer" or not hmac.compare_digest(given.strip().encode("latin-1"), self._token):
            raise falcon.HTTPUnauthorized(
                description="send the header 'Authorization: Bearer TOKEN'.", challenges=["Bearer"]
            )

    def process_response(self, request: Request, response: Response, *_: object) -> None:
        # The route's template, never the path: a client must not be able to add series.
        labels = request.uri_template or "other", str(response.status_code)
        self._latency.labels(*labels).observe(time.perf_counter() - request.context.began)


def _body(request: Request) -> bytes:
    if (request.content_length or 0) > MAX_BODY:
        raise TooLarge(f"a body may be at most {MAX_BODY >> 20} MiB.")
    encoding = (request.get_header("Content-Encoding") or "identity").lower()
    if encoding not in ("identity", "gzip", "deflate"):
        raise falcon.HTTPUnsupportedMediaType(description="send the body as it is, or with gzip or deflate.")
    body: bytes = request.bounded_stream.read()
    return body if encoding == "identity" else inflated(body)


class _Routes:
    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._registry, self.latency = registry_for(worker)

    def _model(self, name: str, version: str | None = None) -> Model:
        models = self._worker.models
        if name not in models:
            raise falcon.HTTPNotFound(description=f"there is no model {quoted(name)}. {nearest(name[:200], models)}")
        if version not in (None, models[name].fingerprint):
            raise falcon.HTTPNotFound(description=f"the version in service is {models[name].fingerprint}.")
        return models[name]

    def on_get_rows(self, request: Request, response: Response) -> None:
        route = request.path.strip("/")
        if route not in self._worker.routes:
            needs = {"imbalance": "--graph and --load", "idle": "--idle-below, or a tgcn --bundle"}.get(
                route, "a --bundle that forecasts"
            )
            raise falcon.HTTPNotFound(description=f"/{route} is not configured: it needs {needs}.")
        if unknown := request.params.keys() - {"cell", "model", "kpi", *["horizon"] * (route == "forecasts")}:
            raise CelltideError(
                f"the query takes cell and model, kpi, and for forecasts horizon; not {quoted(min(unknown))}."
            )
        cells, names, kpis = map(request.get_param_as_list, ("cell", "model", "kpi"))
        horizon, keys = request.get_param("horizon"), set(map(key, kpis or ()))
        for name in names or ():
            self._model(name)
        with contextlib.nullcontext() if horizon is None else self._worker.moving:
            chosen = [
                own
                for own in self._worker.answers
                if (not names or own.name in names) and (not keys or key(own.kpi) in keys)
            ]
            if route == "features":  # they are the data's, so two models of one KPI give them once
                chosen = list({key(own.kpi): own for own in reversed(chosen)}.values())[::-1]
            tables = [own.routes.get(route) if horizon is None else own.ahead(horizon, cells) for own in chosen]
        now = time.time()
        response.data = b"[%b]" % b",".join(item for table in tables if table for item in table.at(now, cells))

    def on_get_root(self, request: Request, response: Response) -> None:
        response.media = {"status": "alive"}

    def on_get_config(self, request: Request, response: Response, name: str, version: str | None = None) -> None:
        response.media = triton_config(name, self._model(name, version))

    def on_post_index(self, request: Request, response: Response) -> None:
        models = self._worker.models.items()
        response.media = [{"name": name, "version": model.fingerprint, "state": "READY"} for name, model in models]

    def on_get_metrics(self, request: Request, response: Response) -> None:
        response.data, response.content_type = (
            generate_latest(self._registry),
            "text/plain; version=0.0.4; charset=utf-8",
        )

    def on_get_server(self, request: Request, response: Response) -> None:
        response.media = {
            "name": "celltide",
            "version": __version__,
            "extensions": ["binary_tensor_data", "model_configuration"],
        }

    def on_get_live(self, request: Request, response: Response) -> None:
        response.media = {"live": True}

    def on_get_ready(self, request: Request, response: Response) -> None:
        response.media, response.status = {"ready": self._worker.ready}, 200 if self._worker.ready else 503

    def on_get_models(self, request: Request, response: Response) -> None:
        response.media = {"models": list(self._worker.models)}

    def on_get_model_ready(self, request: Request, response: Response, name: str, version: str | None = None) -> None:
        response.media = {"name": name, "ready": bool(self._model(name, version))}

    def on_get_metadata(self, request: Request, response: Response, name: str, version: str | None = None) -> None:
        response.media = metadata_v2(name, self._model(name, version))

    def on_post_predict(self, request: Request, response: Response, name: str) -> None:
        response.data = predict_v1(self._model(name), _body(request))

    def on_post_infer(self, request: Request, response: Response, name: str, version: str | None = None) -> None:
        model, length = self._model(name, version), request.get_header(_HEADER_LENGTH)
        if length is not None and not (length.isascii() and length.isdigit() and len(length) < 12):
            raise CelltideError(f"{_HEADER_LENGTH} must be a whole number.")
        text, binary = infer_v2(name, model, _body(request), None if length is None else int(length))
        response.data = text + binary
        if binary:
            response.set_header(_HEADER_LENGTH, str(len(text)))
            response.content_type = "application/octet-stream"


def _refuse(request: Request, response: Response, error: CelltideError, parameters: dict[str, Any]) -> None:
    response.status, response.media = 413 if isinstance(error, TooLarge) else 400, {"error": str(error)}


def _explain(request: Request, response: Response, error: falcon.HTTPError) -> None:
    response.media = {"error": error.description or error.title}


@also_takes_hub
def application(worker: Worker, token: bytes | None) -> Any:
    routes = _Routes(worker)
    app: Any = falcon.App(middleware=[_Gate(token, routes.latency)])
    app.add_error_handler(CelltideError, _refuse)
    app.set_error_serializer(_explain)
    paths = {
        **{f"/{route}": "rows" for route in ROUTES},
        "/": "root",
        "/metrics": "metrics",
        "/v2/models": "models",
        "/v2/repository/index": "index",
        "/v1/models": "models",
        "/v1/models/{name}": "model_ready",
        "/v1/models/{name}:predict": "predict",
        "/v2": "server",
        "/v2/health/live": "live",
        "/v2/health/ready": "ready",
    }
    for model in ("/v2/models/{name}", "/v2/models/{name}/versions/{version}"):
        paths |= {
            model: "metadata",
            f"{model}/ready": "model_ready",
            f"{model}/infer": "infer",
            f"{model}/config": "config",
        }
    for path, suffix in paths.items():
        app.add_route(path, routes, suffix=suffix)
    return app
