"""The graph models, each beside itself with no edges; AMF-STGCN's ablation; and idle windows."""

from celltide_bench.accuracy.trials import MILAN_6, NANJING, Trial, has_peers, results
from celltide_bench.suites import Settings, Tables

SPLITS = (NANJING, MILAN_6)
IDLE = "--idle-below 0.2"
_IDLE_SCORES = ("f1", "iou", "precision", "recall", "sleep_cell_hours", "demand_share_in_sleep")


def forecast_trials() -> list[Trial]:
    own = [
        Trial(split, model, "", edges) for model in ("amf-stgcn", "gtcn") for edges in (True, False) for split in SPLITS
    ]
    ablation = [Trial(NANJING, "amf-stgcn", f"--set {part}=off", True) for part in ("attention", "mask")]
    best_peers = [Trial(NANJING, "nhits"), Trial(MILAN_6, "lightgbm")]
    return own + ablation + best_peers * has_peers()


def idle_trials() -> list[Trial]:
    split, changes = (
        NANJING._replace(horizon=6),
        ("backbone=tcn", "backbone=lstm", "backbone=gclstm", "head=regression"),
    )
    others = [Trial(split, "tgcn", f"{IDLE} --set {change}", True) for change in changes]
    return [Trial(split, "tgcn", IDLE, True), Trial(split, "tgcn", IDLE, False), *others]


def run(settings: Settings) -> Tables:
    rows: dict[str, dict[str, object]] = {}
    for trial, result in results(forecast_trials(), settings).items():
        own = {trial.split.label: result["model"]["nmae"], f"{trial.split.label}_seconds": result["training_seconds"]}
        rows.setdefault(trial.label, {"model": trial.label}).update(own)
    idle = results(idle_trials(), settings)
    methods = {trial.label.replace(f" {IDLE}", ""): result["model"] for trial, result in idle.items()}
    methods |= {name: next(iter(idle.values()))[name] for name in ("yesterday", "last_week", "always_idle")}
    idle_rows = [{"model": name, **{score: own[score] for score in _IDLE_SCORES}} for name, own in methods.items()]
    return {"graph_accuracy": list(rows.values()), "idle_windows": idle_rows}
