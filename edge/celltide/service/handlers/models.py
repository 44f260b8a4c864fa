"""The routes of KServe V1 and of the Open Inference Protocol."""

import falcon
from falcon import Request, Response

from celltide import __version__
from celltide.errors import CelltideError, nearest, quoted
from celltide.runtime.model import Model
from celltide.service.handlers.messages import read_body
from celltide.service.protocols.kserve_v1 import predict_v1
from celltide.service.protocols.open_inference import infer_v2, metadata_v2, triton_config
from celltide.service.worker import Worker

JSON_LENGTH_HEADER = "Inference-Header-Content-Length"  # binary tensors follow this many bytes of JSON
_MAX_LENGTH_DIGITS = 11
_COMPARED_CHARACTERS = 200  # of a wrong name, as finding the nearest ones takes time with its square


def served_model(worker: Worker, name: str, version: str | None = None) -> Model:
    """Returns the model that a request names, or answers 404."""
    models = worker.models
    if name not in models:
        suggestion = nearest(name[:_COMPARED_CHARACTERS], models)
        raise falcon.HTTPNotFound(description=f"there is no model {quoted(name)}. {suggestion}")
    if version not in (None, models[name].fingerprint):
        raise falcon.HTTPNotFound(description=f"the version in service is {models[name].fingerprint}.")
    return models[name]


class ModelRoutes:
    """Falcon calls `on_METHOD_SUFFIX` for a path that was added with that suffix."""

    def __init__(self, worker: Worker) -> None:
        self._worker = worker

    def on_get_root(self, request: Request, response: Response) -> None:
        response.media = {"status": "alive"}

    def on_get_server(self, request: Request, response: Response) -> None:
        extensions = ["binary_tensor_data", "model_configuration"]
        response.media = {"name": "celltide", "version": __version__, "extensions": extensions}

    def on_get_live(self, request: Request, response: Response) -> None:
        response.media = {"live": True}

    def on_get_ready(self, request: Request, response: Response) -> None:
        is_ready = self._worker.ready
        response.media = {"ready": is_ready}
        response.status = 200 if is_ready else 503

    def on_get_models(self, request: Request, response: Response) -> None:
        response.media = {"models": list(self._worker.models)}

    def on_post_index(self, request: Request, response: Response) -> None:
        models = self._worker.models.items()
        response.media = [{"name": name, "version": model.fingerprint, "state": "READY"} for name, model in models]

    def on_get_model_ready(self, request: Request, response: Response, name: str, version: str | None = None) -> None:
        served_model(self._worker, name, version)
        response.media = {"name": name, "ready": True}

    def on_get_metadata(self, request: Request, response: Response, name: str, version: str | None = None) -> None:
        response.media = metadata_v2(name, served_model(self._worker, name, version))

    def on_get_config(self, request: Request, response: Response, name: str, version: str | None = None) -> None:
        response.media = triton_config(name, served_model(self._worker, name, version))

    def on_post_predict(self, request: Request, response: Response, name: str) -> None:
        response.data = predict_v1(served_model(self._worker, name), read_body(request))

    def on_post_infer(self, request: Request, response: Response, name: str, version: str | None = None) -> None:
        model = served_model(self._worker, name, version)
        json_length = _json_length(request)
        answer = infer_v2(name, model, read_body(request), json_length)
        response.data = answer.text + answer.binary
        if answer.binary:
            response.set_header(JSON_LENGTH_HEADER, str(len(answer.text)))
            response.content_type = "application/octet-stream"


def _json_length(request: Request) -> int | None:
    text = request.get_header(JSON_LENGTH_HEADER)
    if text is None:
        return None
    if not (text.isascii() and text.isdigit() and len(text) <= _MAX_LENGTH_DIGITS):
        raise CelltideError(f"{JSON_LENGTH_HEADER} must be a whole number.")
    return int(text)
