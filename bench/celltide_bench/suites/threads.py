"""What more threads give the native engine on many cells."""

from celltide_bench.contenders import Contender, prepared
from celltide_bench.inputs import opened
from celltide_bench.suites import Settings, Tables
from celltide_bench.timing import medians


def run(settings: Settings) -> Tables:
    threads = max(settings.threads, 2)
    rows = []
    for bundle in map(opened, settings.bundles):
        native = Contender("native", settings.precision or bundle.manifest.export["precision"])
        for cells in settings.cells or [10_000]:
            calls = {count: prepared(bundle, native, cells, count) for count in (1, threads)}
            seconds = medians(calls, 5 * settings.seconds)
            row = {
                "bundle": bundle.path.name,
                "cells": cells,
                "threads": threads,
                "one_thread_ms": 1e3 * seconds[1],
                "ms": 1e3 * seconds[threads],
                "speed_up": seconds[1] / seconds[threads],
            }
            rows.append(row)
    return {"threads": rows}
