groups:
  - name: celltide
    rules:
      - alert: CelltideDown
        expr: up{job="celltide"} == 0
        for: 5m
        annotations:
          summary: The service does not answer.
      - alert: CelltideDataIsOld
        expr: celltide_data_age_seconds > clamp_min(2 * celltide_step_seconds, 2 * 3600)
        for: 10m
        annotations:
          summary: No new counters for two steps, and for at least two hours.
      - alert: CelltideHasNoData
        expr: celltide_has_data == 0
        for: 1h
        annotations:
          summary: No file has held the KPI. The log names what the files hold instead.
      - alert: CelltideIsFailing
        expr: celltide_failing == 1
        for: 5m
        annotations:
          summary: New files cannot be listed, stored or forecast. Is the disk full?
      - alert: CelltideStateWasDamaged
        expr: celltide_damaged_states > 0
        annotations:
          summary: A damaged state file was set aside, so history may be missing. Check the disk, then delete that file.
      - alert: CelltideRefusesFiles
        expr: increase(celltide_files_total{result="refused"}[1h]) > 2
        annotations:
          summary: Files are being refused. The log names each, and why.
      - alert: CelltideRefusesPosts
        expr: increase(celltide_request_seconds_count{route=~".*/write", status!="204"}[1h]) > 2
        annotations:
          summary: Posted readings are being refused. Each answer says why.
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
        # The week's median is a close rival, which a sound model trails on some days. So it gets a margin of a tenth.
        expr: >-
          celltide_running_nmae{method="model"} > ignoring(method) celltide_running_nmae{method="last_value"}
          or
          celltide_running_nmae{method="model"} > ignoring(method) 1.1 * celltide_running_nmae{method="weeks_median"}
        for: 12h
        annotations:
          summary: The model is worse than the last value, or than the median of the last week. Retrain it.
      - alert: CelltideBandDoesNotHold
        # 15 points short, or twice the stated misses if that is less: under 65% for a band of 80%, under 90% for 95%.
        expr: celltide_band_coverage < celltide_band_stated_coverage - clamp_max(1 - celltide_band_stated_coverage, 0.15)
        for: 12h
        annotations:
          summary: Too many readings fall outside their band, so chances and risks are understated. Retrain the model.
      - alert: CelltideCongestionAhead
        expr: celltide_chance > 0.8
        annotations:
          summary: The cell is likely to reach its limit in one of the next steps.
      - alert: CelltideCongestionThisWeek
        # Without --above, a cell's limit is its own recent peak, and to pass that is no cause for alarm.
        expr: celltide_congestion_chance > 0.8 unless on(job, instance) celltide_above_is_set == 0
        for: 1h
        annotations:
          summary: The cell is likely to reach its limit within --congestion-horizon. /congestion says when.
      - alert: CelltideCellIsUnusual
        expr: celltide_unusual{kind=~"drop|silent"} == 1
        for: 30m
        annotations:
          summary: The cell carries far less than was forecast, or has stopped reporting.
      - alert: CelltideNoCellMaySleep
        expr: max without(cell) (max_over_time(celltide_idle[1d])) == 0
        for: 1d
        annotations:
          summary: No cell has had an idle window for a day. Is --idle-below too low?
