# Alert rules for Prometheus. They expect ingestd's /metrics to be scraped as the job "ingestd".
groups:
  - name: ingestd
    rules:
      - alert: IngestdDown
        expr: up{job="ingestd"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer. Look at the end of its log."

      - alert: IngestdPipelineHalted
        expr: ingestd_pipeline_state{state="halted"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Pipeline {{ $labels.pipeline }} has halted. `ingestd status` gives the remedy."

      - alert: IngestdShardAway
        expr: ingestd_shard_away == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Shard {{ $labels.shard }} cannot be read. `ingestd status` says why."

      - alert: IngestdIngestionBlocked
        expr: ingestd_ingestion_blocked == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "A low disk or a sink's backlog has paused ingestion. `ingestd status` says which."

      - alert: IngestdSourceUnreachable
        expr: ingestd_pipeline_lag_known == 0 and ignoring (state) ingestd_pipeline_state{state=~"starting|catching_up|running"} == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Pipeline {{ $labels.pipeline }} cannot reach its source. Look for source_down in the log."

      # It is 1 only after the pipeline's max_silence.
      - alert: IngestdSourceSilent
        expr: ingestd_pipeline_source_silent == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Pipeline {{ $labels.pipeline }} gets neither events nor heartbeats. Check its connector; `ingestd status` says more."

      # Events keep coming and are applied at once, but they are old when they come.
      - alert: IngestdConnectorLagging
        expr: ingestd_pipeline_age_seconds > 300 and ingestd_pipeline_silent_seconds < 60 and ingestd_pipeline_lag_seconds < 60
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The connector of pipeline {{ $labels.pipeline }} is more than five minutes behind its database."

      # One that is working off its first backlog is left alone, for as long as it moves.
      - alert: IngestdPipelineLagging
        expr: >
          ingestd_pipeline_lag_seconds > 300
          and (ingestd_pipeline_caught_up == 1 or ingestd_pipeline_idle_seconds > 300)
          unless ignoring (state) ingestd_pipeline_state{state=~"halted|paused|blocked"} == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Pipeline {{ $labels.pipeline }} is more than five minutes behind its source."

      - alert: IngestdDeadLetters
        expr: increase(ingestd_pipeline_dead_letters_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Pipeline {{ $labels.pipeline }} has put events into _dead_letters."

      - alert: IngestdColumnWithheld
        expr: ingestd_table_withheld_columns > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Table {{ $labels.table }} withholds a column. `ingestd status` says how to settle it."

      - alert: IngestdTableDrifted
        expr: ingestd_table_drifted == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Table {{ $labels.table }} differs from its source. `ingestd status` says why."

      - alert: IngestdSinkDown
        expr: ingestd_sink_state{state="down"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Sink {{ $labels.sink }} cannot deliver. At its max_backlog, ingestion pauses."

      - alert: IngestdRequestsFailing
        expr: sum without (route, status) (rate(ingestd_http_requests_total{route=~"/v1/.*", status=~"5.."}[5m])) > 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "HTTP requests to {{ $labels.instance }} fail or time out."
