groups:
  - name: celltide
    rules:
      - alert: CelltideDown
        expr: up{job="celltide"} == 0
        for: 5m
        annotations:
          summary: The service does not answer.
      - alert: CelltideDataIsOld
        expr: celltide_data_age_seconds > 2 * 3600
        for: 10m
        annotations:
          summary: No new counters for two hours.
      - alert: CelltideIsFailing
        expr: celltide_failing == 1
        for: 5m
        annotations:
          summary: New files cannot be listed, stored or forecast. Is the disk full?
      - alert: CelltideRefusesFiles
        expr: increase(celltide_files_total{result="refused"}[1h]) > 2
        annotations:
          summary: Files are being refused. The log names each, and why.
      - alert: CelltideRefusedABundle
        expr: celltide_bundle_refused == 1
        for: 5m
        annotations:
          summary: The bundle file is bad, and an older model is serving.
      - alert: CelltideCellsAreStale
        expr: celltide_cells{state="stale"} > ignoring(state) 0.1 * celltide_cells{state="fresh"}
        for: 30m
        annotations:
          summary: Many cells have stopped reporting.
      - alert: CelltideModelIsStale
        expr: celltide_running_nmae{method="model"} > ignoring(method) celltide_running_nmae{method="last_value"}
        for: 12h
        annotations:
          summary: The model is worse than repeating the last value. Retrain it.
