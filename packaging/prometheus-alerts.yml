# Scrape each pipeline as a job of its own, whose name starts with "purgeline".
groups:
  - name: purgeline
    rules:
      - alert: PurgelineHasNoLeader
        expr: max by (job) (up{job=~"purgeline.*"}) unless on (job) purgeline_leader == 1
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "No daemon of {{ $labels.job }} streams: caches go stale, and the slot keeps WAL." }
      - alert: PurgelineIsNotReady
        expr: purgeline_ready == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} is not ready. `purgeline status` gives the cause and the remedy." }
      - alert: PurgelineRetainsWal
        expr: purgeline_source_retained_bytes > 5e9
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "The slot keeps {{ $value | humanize1024 }}B of WAL. Look for lag, or a long transaction." }
      - alert: PurgelineSinkIsBehind
        expr: purgeline_sink_oldest_seconds > 60
        for: 2m
        labels: { severity: warning }
        annotations: { summary: "Sink {{ $labels.sink }} has owed a purge for {{ $value | humanizeDuration }}." }
      - alert: PurgelineKeepsWidening
        expr: rate(purgeline_rule_widened_total{cause!="coarse"}[10m]) > 0.01 or rate(purgeline_sink_widened_total[10m]) > 0.01
        for: 30m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.rule }}{{ $labels.sink }} keeps widening ({{ $labels.cause }}), which loads the origin." }
      - alert: PurgelineSketchIsFull
        expr: purgeline_sketch_false_positive_rate > 0.2
        for: 2h
        labels: { severity: warning }
        annotations: { summary: "Browsers revalidate needlessly. Raise sketch.max_bits, or lower max_ttl." }
      - alert: PurgelineAuditFindsStaleData
        expr: purgeline_audit_inconsistent_keys > 0
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "Caches serve stale data. `purgeline audit` names the keys." }
      - alert: PurgelineRefusedAReload
        expr: purgeline_reload_failed == 1
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} runs an older pipeline than its file, and may not survive a restart." }
