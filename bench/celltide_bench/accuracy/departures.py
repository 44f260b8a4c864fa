"""What our additions to the papers' models gain: each beside the same model without it."""

from celltide_bench.accuracy.trials import MILAN, Trial, results
from celltide_bench.suites import Settings, Tables

SPLITS = (MILAN,)
# The model, its usual flags, and the flag that takes an addition away.
CHANGES = (
    *((model, "", "--set shortcut=off") for model in ("tdanet", "ven")),
    *(("fmlp", "--scaling 1", change) for change in ("--set shortcut=off", "--no-augment", "--last-pass 0")),
)


def run(settings: Settings) -> Tables:
    rows = []
    for model, flags, change in CHANGES:
        pairs = {s.label: (Trial(s, model, flags), Trial(s, model, f"{flags} {change}".strip())) for s in SPLITS}
        found = results([trial for pair in pairs.values() for trial in pair], settings)
        errors = {name: [found[trial]["model"]["nmae"] for trial in pair] for name, pair in pairs.items()}
        worse = {f"{name}_percent": 100 * (without / usual - 1) for name, (usual, without) in errors.items()}
        rows.append({"model": model, "change": change, **worse})
    return {"departures": rows}
