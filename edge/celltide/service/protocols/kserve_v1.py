"""KServe V1's predict request, which O-RAN SC's apps send too."""

import json
from typing import Any

from celltide.arrays import Array
from celltide.data.times import format_time
from celltide.data.writing import plain
from celltide.runtime.model import Model
from celltide.service.bodies import json_object, member
from celltide.service.protocols.prediction import check_cell_count, number_array, origin_seconds, predict


def predict_v1(model: Model, body: bytes) -> bytes:
    """Returns the JSON that answers a request's body."""
    request = json_object(body)
    instances = member(request, "instances", list)
    parameters = member(request, "parameters", dict, {})
    check_cell_count(len(instances))
    origin = origin_seconds(model, request.get("origin", parameters.get("origin")))
    horizon = request.get("horizon", parameters.get("horizon"))
    history = number_array(instances)
    outputs = predict(model, history, origin, request.get("cells"), horizon)

    forecast = outputs.get("forecast")
    if forecast is None:
        predictions = _object_for_each_cell(outputs)
    elif horizon is not None or forecast.ndim == 2:
        predictions = plain(forecast)
    elif history.shape[1:] == (model.window, 1) and "signature_name" not in request:
        predictions = plain(forecast[:, :, 0])  # a whole window of one KPI gives the model's own horizon
    else:
        predictions = plain(forecast[:, 0])  # O-RAN SC's apps read the next step of each KPI
    return json.dumps({"predictions": predictions, "origin": format_time(origin)}).encode()


def _object_for_each_cell(outputs: dict[str, Array]) -> list[dict[str, Any]]:
    columns = [plain(values) for values in outputs.values()]
    return [dict(zip(outputs, row, strict=True)) for row in zip(*columns, strict=True)]
