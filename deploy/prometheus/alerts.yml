# One job is one stream, and its name contains "stream-valuer". A gauge that has not been measured
# is NaN, which passes no threshold. Each alert has a runbook entry in docs/monitoring.md.
groups:
  - name: stream-valuer
    rules:
      - alert: StreamValuerWorkerDown
        expr: up{job=~".*stream-valuer.*"} == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: Prometheus cannot scrape {{ $labels.instance }}.
          runbook: docs/monitoring.md#streamvaluerworkerdown

      # Service discovery drops a worker that is gone, so `up` is absent and not 0.
      - alert: StreamValuerWorkerMissing
        expr: |
          (
            group by (job, instance) (last_over_time(up{job=~".*stream-valuer.*"}[1h]))
            unless on (job, instance) up
          )
          or absent_over_time(up{job=~".*stream-valuer.*"}[1h])
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: Prometheus no longer finds {{ or $labels.instance "any worker" }}.
          runbook: docs/monitoring.md#streamvaluerworkermissing

      # Lag stands still while the broker is out of reach, so readiness is needed too.
      - alert: StreamValuerConsumerStalled
        expr: |
          stream_valuer_ready == 0
          or (
            stream_valuer_lag_records > 0
            and on (job, instance) increase(stream_valuer_stage_seconds_count{stage="commit"}[2m]) == 0
          )
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} is not taking queries in."
          runbook: docs/monitoring.md#streamvaluerconsumerstalled

      # Summed first, because a rebalance moves lag from one worker to another.
      - alert: StreamValuerLagGrowing
        expr: |
          sum by (job) (stream_valuer_lag_records) > 10000
          and deriv(sum by (job) (stream_valuer_lag_records)[10m:1m]) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Lag is {{ $value | humanize }} records, and growing.
          runbook: docs/monitoring.md#streamvaluerlaggrowing

      # Drift and recall over a handful of queries are mostly noise.
      - alert: StreamValuerDriftHigh
        expr: stream_valuer_drift_ratio > 0.5 and stream_valuer_drift_queries >= 100
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Live values on {{ $labels.instance }} were {{ $value | humanizePercentage }} off.
          runbook: docs/monitoring.md#streamvaluerdrifthigh

      - alert: StreamValuerRecallLow
        expr: stream_valuer_recall_ratio < 0.85 and stream_valuer_drift_queries >= 100
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: The index on {{ $labels.instance }} finds {{ $value | humanizePercentage }} of the neighbours.
          runbook: docs/monitoring.md#streamvaluerrecalllow

      # Three quarters of the default --journal-limit-mb.
      - alert: StreamValuerJournalFilling
        expr: stream_valuer_journal_bytes > 3 * 2^30
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} holds {{ $value | humanize1024 }}B of unsettled queries."
          runbook: docs/monitoring.md#streamvaluerjournalfilling

      # The count never falls, so look at its rise. The week's maximum bridges an outage, and the
      # dip of a worker that is recovering its store.
      - alert: StreamValuerSegmentsSealed
        expr: |
          max by (job) (stream_valuer_sealed_queries)
          - (
            max by (job) (max_over_time(stream_valuer_sealed_queries[1w] offset 1h))
            or 0 * group by (job) (stream_valuer_sealed_queries)
          ) > 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $value | humanize }} more queries keep their live values for good."
          runbook: docs/monitoring.md#streamvaluersegmentssealed

      - alert: StreamValuerRejectionsHigh
        expr: |
          sum by (job) (rate(stream_valuer_rejected_total[15m]))
          / (
            sum by (job) (rate(stream_valuer_rejected_total[15m]))
            + sum by (job) (rate(stream_valuer_queries_total[15m]))
          ) > 0.01
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value | humanizePercentage }} of records are rejected."
          runbook: docs/monitoring.md#streamvaluerrejectionshigh

      # `unless` also catches a worker that has never written one.
      - alert: StreamValuerSnapshotFileStale
        expr: stream_valuer_ready unless stream_valuer_snapshot_age_seconds < 900
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} is not writing snapshot files."
          runbook: docs/monitoring.md#streamvaluersnapshotfilestale

      - alert: StreamValuerSnapshotTopicStale
        expr: max by (job) (stream_valuer_stale_seconds) > 120
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Answers rest on a snapshot that is {{ $value | humanizeDuration }} old.
          runbook: docs/monitoring.md#streamvaluersnapshottopicstale

      # Of the last hour's feedback. Some that is early is unmatched only until its query comes.
      - alert: StreamValuerFeedbackUnmatched
        expr: |
          (
            max by (job) (sum without (cause) (stream_valuer_unmatched_feedback))
            - (
              max by (job) (sum without (cause) (stream_valuer_unmatched_feedback offset 1h))
              or 0 * group by (job) (stream_valuer_feedback)
            )
          ) / (
            max by (job) (stream_valuer_feedback)
            - (
              max by (job) (stream_valuer_feedback offset 1h)
              or 0 * group by (job) (stream_valuer_feedback)
            ) >= 20
          ) > 0.5
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value | humanizePercentage }} of recent feedback has found no query."
          runbook: docs/monitoring.md#streamvaluerfeedbackunmatched
