"""Describes the routes in OpenAPI 3.1, for /openapi.json."""

from typing import Any

from celltide import __version__
from celltide.data.readers.formats.line_protocol import PRECISIONS
from celltide.service.handlers.models import JSON_LENGTH_HEADER
from celltide.service.handlers.writes import WRITE_PATHS
from celltide.service.routes import ROW_ROUTES, Route
from celltide.service.row_formats import CONTENT_TYPES

Json = dict[str, Any]

OPEN_PATHS = ("/", "/v2/health/live", "/v2/health/ready")  # these need no token

_TEXT: Json = {"type": "string"}
_TRUTH: Json = {"type": "boolean"}
_INTEGER: Json = {"type": "integer"}
_NUMBER_OR_GAP: Json = {"type": ["number", "null"]}
_TIME_OR_GAP: Json = {"type": ["string", "null"], "format": "date-time"}
_HORIZON: Json = {"type": ["integer", "string"], "description": "A number of steps, or a span such as 7d."}
_ORIGIN: Json = {"type": ["integer", "string"], "description": "The newest value's time, as text or in seconds."}
# Every other column of a row is a number.
_COLUMN_TYPES: dict[str, Json] = {
    **dict.fromkeys(["cell", "model", "kpi", "kind", "neighbour"], _TEXT),
    "reason": {"type": ["string", "null"]},
    **dict.fromkeys(["origin", "time", "start", "end", "first", "worst", "last_measured"], _TIME_OR_GAP),
    **dict.fromkeys(["stale", "expired"], _TRUTH),
}
_ERRORS = {
    400: "The request is malformed.",
    401: "The token is missing or wrong.",
    403: "A web page sent the request.",
    404: "There is no such model, or the service's flags do not configure this route.",
    413: "The request is past a limit.",
    415: "The body is compressed with neither gzip nor deflate.",
    503: "Nothing was stored. Send the request again later.",
}


def description(model_names: list[str], needs_token: bool) -> Json:
    """Returns the document. The names of the served models are its examples."""
    paths = {f"/{name}": _row_path(name, route) for name, route in ROW_ROUTES.items()}
    paths |= _service_paths()
    paths |= _write_paths()
    paths |= _kserve_paths(model_names)
    paths |= _open_inference_paths(model_names)
    for path in OPEN_PATHS:
        paths[path]["get"]["security"] = []
        del paths[path]["get"]["responses"]["401"]
    return {
        "openapi": "3.1.0",
        "info": {"title": "celltide", "version": __version__, "description": "Per-cell traffic forecasts."},
        "paths": paths,
        "security": [{"token": []}] if needs_token else [],
        "components": {
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
            "schemas": {"Error": _object(error=_TEXT)},
        },
    }


def _object(optional: Json | None = None, **required: Json) -> Json:
    return {"type": "object", "properties": required | (optional or {}), "required": list(required)}


def _list_of(items: Json) -> Json:
    return {"type": "array", "items": items}


def _as_json(schema: Json) -> Json:
    return {"application/json": {"schema": schema}}


def _parameter(place: str, name: str, meaning: str, schema: Json) -> Json:
    return {"name": name, "in": place, "required": place == "path", "description": meaning, "schema": schema}


def _operation(summary: str, content: Json | None, *errors: int, parameters: list[Json] | None = None) -> Json:
    """Describes a request that is answered with `content`, or with 204 if that is None, or with one of the errors."""
    responses: Json = {"204": {"description": summary}}
    if content:
        responses = {"200": {"description": summary, "content": content}}
    error_content = _as_json({"$ref": "#/components/schemas/Error"})
    for status in sorted({401, *errors}):
        responses[str(status)] = {"description": _ERRORS[status], "content": error_content}
    return {"summary": summary, "parameters": parameters or [], "responses": responses}


def _post(operation: Json, body: Json) -> Json:
    return {"post": operation | {"requestBody": {"required": True, "content": body}}}


def _row_path(name: str, route: Route) -> Json:
    parameters = [
        _parameter("query", "cell", "Only the cells that these patterns fit, as with --cells.", _list_of(_TEXT)),
        _parameter("query", "kpi", "Only these KPIs.", _list_of(_TEXT)),
        _parameter("query", "model", "Only these models.", _list_of(_TEXT)),
        _parameter("query", "format", "Of the answer.", _TEXT | {"enum": list(CONTENT_TYPES), "default": "json"}),
    ]
    if name == "forecasts":
        parameters.append(_parameter("query", "horizon", _HORIZON["description"], _TEXT | {"examples": ["1d"]}))
    columns = {column: _COLUMN_TYPES.get(column, _NUMBER_OR_GAP) for column in route.columns}
    content = _as_json(_list_of(_object(columns, cell=_TEXT)))
    content |= {"text/csv": {"schema": _TEXT}, "text/plain": {"schema": _TEXT}}
    return {"get": _operation(route.summary, content, 400, 404, parameters=parameters)}


def _service_paths() -> dict[str, Json]:
    ready = _operation(
        "Whether the files that were there at the start have been read.", _as_json(_object(ready=_TRUTH))
    )
    ready["responses"]["503"] = ready["responses"]["200"]
    return {
        "/": {"get": _operation("That the service is alive.", _as_json(_object(status=_TEXT)))},
        "/metrics": {"get": _operation("The metrics, for Prometheus.", {"text/plain": {"schema": _TEXT}})},
        "/openapi.json": {"get": _operation("This description.", _as_json(_object(openapi=_TEXT)))},
        "/v2/health/live": {"get": _operation("That the service is alive.", _as_json(_object(live=_TRUTH)))},
        "/v2/health/ready": {"get": ready},
    }


def _write_paths() -> dict[str, Json]:
    precision = _parameter("query", "precision", "Of the stamps.", _TEXT | {"enum": list(PRECISIONS), "default": "ns"})
    summary = "Stores readings in InfluxDB's line protocol. It needs --accept-writes."
    write = _operation(summary, None, 400, 403, 404, 413, 415, 503, parameters=[precision])
    body = {"text/plain": {"schema": _TEXT, "example": "ran,cell=A17 traffic=10 1772409600000000000"}}
    paths = {path: _post(write, body) for path in WRITE_PATHS}
    paths["/ping"] = {"get": _operation("That the service takes readings, for InfluxDB's clients.", None, 404)}
    return paths


def _name_parameter(model_names: list[str]) -> Json:
    return _parameter("path", "name", "The model's name.", _TEXT | {"examples": model_names})


def _model_list() -> Json:
    return {"get": _operation("The names of the models.", _as_json(_object(models=_list_of(_TEXT))))}


def _model_readiness(parameters: list[Json]) -> Json:
    answer = _as_json(_object(name=_TEXT, ready=_TRUTH))
    return {"get": _operation("That a model is in service.", answer, 404, parameters=parameters)}


def _kserve_paths(model_names: list[str]) -> dict[str, Json]:
    parameters = [_name_parameter(model_names)]
    step = {"anyOf": [_NUMBER_OR_GAP, _list_of(_NUMBER_OR_GAP)]}  # one KPI, or several
    options = {"origin": _ORIGIN, "horizon": _HORIZON, "cells": _list_of(_TEXT)}
    request = _object(options, instances=_list_of(_list_of(step)))
    request["examples"] = [{"instances": [[None, 12.5, 13.1]], "origin": "2026-03-01T12:15:00Z"}]
    answer = _as_json(_object(predictions=_list_of({"type": ["array", "object"]}), origin=_TEXT))
    predict = _operation(
        "Forecasts the given histories (KServe V1).", answer, 400, 404, 413, 415, parameters=parameters
    )
    return {
        "/v1/models": _model_list(),
        "/v1/models/{name}": _model_readiness(parameters),
        "/v1/models/{name}:predict": _post(predict, _as_json(request)),
    }


def _open_inference_paths(model_names: list[str]) -> dict[str, Json]:
    server = _object(name=_TEXT, version=_TEXT, extensions=_list_of(_TEXT))
    index = _list_of(_object(name=_TEXT, version=_TEXT, state=_TEXT))
    paths = {
        "/v2": {"get": _operation("The server's name and version.", _as_json(server))},
        "/v2/models": _model_list(),
        "/v2/repository/index": {"post": _operation("The models and their versions.", _as_json(index))},
    }
    name = _name_parameter(model_names)
    version = _parameter("path", "version", "The model's fingerprint.", _TEXT)
    paths |= _paths_of_a_model("/v2/models/{name}", [name])
    paths |= _paths_of_a_model("/v2/models/{name}/versions/{version}", [name, version])
    return paths


def _paths_of_a_model(prefix: str, parameters: list[Json]) -> dict[str, Json]:
    values = {"data": {"type": "array"}, "parameters": {"type": "object"}}
    tensors = _list_of(_object(values, name=_TEXT, datatype=_TEXT, shape=_list_of(_INTEGER)))
    metadata = _as_json(_object(name=_TEXT, versions=_list_of(_TEXT), platform=_TEXT, inputs=tensors, outputs=tensors))
    config = _as_json(_object(name=_TEXT, input={"type": "array"}, output={"type": "array"}))

    options = {"id": _TEXT, "parameters": _object({"origin": _ORIGIN, "horizon": _HORIZON})}
    request = _object(options | {"outputs": _list_of(_object(name=_TEXT))}, inputs=tensors)
    request["examples"] = [{"inputs": [{"name": "history", "datatype": "FP32", "shape": [1, 2], "data": [12.5, 13.1]}]}]
    answer = _as_json(_object(model_name=_TEXT, model_version=_TEXT, outputs=tensors))
    answer["application/octet-stream"] = {}
    json_length = _parameter("header", JSON_LENGTH_HEADER, "The bytes of JSON before binary tensors.", _INTEGER)
    summary = "Forecasts the given histories (Open Inference Protocol)."
    infer = _operation(summary, answer, 400, 404, 413, 415, parameters=[*parameters, json_length])
    return {
        prefix: {"get": _operation("A model's inputs and outputs.", metadata, 404, parameters=parameters)},
        f"{prefix}/ready": _model_readiness(parameters),
        f"{prefix}/config": {"get": _operation("A model as Triton describes it.", config, 404, parameters=parameters)},
        f"{prefix}/infer": _post(infer, _as_json(request)),
    }
