"""Score a model's forecasts, idle windows or chances of congestion on past days, beside the naive rules."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from celltide.api.scoring import evaluate
from celltide.commands import flags
from celltide.data.writing import table, write_json, write_text

# The scores that the tables show, each with its heading.
FORECAST_COLUMNS = {
    "nmae": "nMAE",
    "mae": "MAE",
    "rmse": "RMSE",
    "mase": "MASE",
    "peak_recall": "peak recall",
    "peak_precision": "precision",
    "peak_f1": "F1",
    "peak_balanced_accuracy": "balanced accuracy",
    "window_peak_f1": "F1 at the window's level",
}
IDLE_COLUMNS = {
    "precision": "precision",
    "recall": "recall",
    "f1": "F1",
    "false_alarms": "false alarms",
    "iou": "IoU",
    "sleep_cell_hours": "cell-hours asleep",
    "demand_in_sleep": "demand in them",
}
SLEEP_COLUMNS = {
    "windows": "windows",
    "hours_asleep": "hours asleep",
    "stated_risk": "stated risk",
    "spoiled": "spoiled",
    "cover_overloads": "cover overloaded",
    "saved_wh": "Wh saved",
}
_DECISIONS = ("sleep", "congestion")  # keys whose scores have tables of their own


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    flags.add_data(parser)
    flags.add_model(parser, starter=True)
    add("--since", required=True, metavar="TIME", help="where the test period begins")
    flags.add_horizon(parser)
    add("--every", metavar="SPAN", help="the distance between origins, as in 1d (default: one step)")
    add(
        "--clusters",
        type=Path,
        metavar="FILE",
        help="add the error of each cluster's cells, by the centres that `celltide cluster --centres` saved",
    )
    flags.add_coverage(parser)
    flags.add_sleep(parser)
    flags.add_above(parser)
    flags.add_at_least(parser)
    flags.add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    scores = evaluate(**flags.keywords(arguments, "out", "json"))
    if flags.wants_json(arguments):
        write_json(arguments.out, scores)
    elif "kpis" in scores:
        sections = [f"{of_kpi['kpi']}\n{_as_text(of_kpi, arguments.coverage)}" for of_kpi in scores["kpis"]]
        write_text(arguments.out, "\n\n".join(sections))
    else:
        write_text(arguments.out, _as_text(scores, arguments.coverage))


def score_rows(scores: Mapping[str, Any], name: str, columns: dict[str, str]) -> tuple[list[str], list[list[Any]]]:
    """The header and the rows of a table with a row for each method. The model's row is labelled `name`."""
    rows = []
    for method, method_scores in scores.items():
        if isinstance(method_scores, dict) and method not in _DECISIONS:
            label = name if method == "model" else method.replace("_", " ").replace("weeks", "week's")
            rows.append([label, *(method_scores[score] for score in columns)])
    if _is_of_forecasts(scores):
        rows.insert(1, ["  its peak flag", *(_score_of_flag(scores["model"], score) for score in columns)])
    return ["", *columns.values()], rows


def _is_of_forecasts(scores: Mapping[str, Any]) -> bool:
    """Forecasts have a band, and idle windows do not."""
    return "coverage" in scores["model"]


def _score_of_flag(model_scores: Mapping[str, Any], score: str) -> float | None:
    """What the peak flag reaches in a score of peaks. It has no other scores."""
    if "peak" not in score:
        return None
    return model_scores.get(score.replace("peak", "flag"))


def _sleep_table(scores: Mapping[str, Any], name: str) -> str:
    shown = [score for score in SLEEP_COLUMNS if any(method[score] is not None for method in scores.values())]
    rows = [[label, *(scores[method][score] for score in shown)] for method, label in _methods(name).items()]
    return table(["following the plans", *(SLEEP_COLUMNS[score] for score in shown)], rows)


def _congestion_table(scores: Mapping[str, Any], name: str) -> str:
    rows = [
        [label, scores["cases"], scores[method]["stated"], scores["came_true"], scores[method]["brier"]]
        for method, label in _methods(name).items()
    ]
    for group in scores["by_stated_chance"]:
        label = f"  {name} at {group['from']:.0%} to {group['to']:.0%}"
        rows.append([label, group["cases"], group["stated"], group["came_true"], None])
    return table(["congestion", "cases", "stated chance", "came true", "Brier score"], rows)


def _methods(name: str) -> dict[str, str]:
    return {"model": name, "naive": "naive rule"}


def _as_text(scores: Mapping[str, Any], coverage: float) -> str:
    """One KPI's tables."""
    sections = [_main_table(scores, coverage)]
    if "sleep" in scores:
        sections.append(_sleep_table(scores["sleep"], scores["name"]))
    if "congestion" in scores:
        sections.append(_congestion_table(scores["congestion"], scores["name"]))
    return "\n\n".join(sections)


def _main_table(scores: Mapping[str, Any], coverage: float) -> str:
    """The table of forecasts or of idle windows, and the lines below it."""
    footer = f"{scores['cells']:,} cells, {scores['horizon']} steps ahead, {scores['engine']} {scores['precision']}"
    if not _is_of_forecasts(scores):
        return f"{table(*score_rows(scores, scores['name'], IDLE_COLUMNS))}\n{footer}"
    lines = [table(*score_rows(scores, scores["name"], FORECAST_COLUMNS)), _errors_by_step(scores["nmae_by_step"])]
    for cluster in scores.get("nmae_by_cluster", ()):
        lines.append(f"nMAE in cluster {cluster['cluster']} ({cluster['cells']:,} cells): {cluster['nmae']:.4f}")
    model = scores["model"]
    band = f"coverage of the {coverage:.0%} band: {model['coverage']:.1%}; band loss {model['band_loss']:.4f}"
    lines.append(f"{footer}; {band}")
    return "\n".join(lines)


def _errors_by_step(errors: list[float | None]) -> str:
    """A line with the error at 1, 2, 4, 8... steps ahead, and at the last."""
    powers_of_two = {2**power for power in range(len(errors).bit_length())}
    shown = [f"{ahead}: {errors[ahead - 1] or 0:.4f}" for ahead in sorted({*powers_of_two, len(errors)})]
    return "nMAE by step ahead: " + ", ".join(shown)
