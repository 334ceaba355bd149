# For `promtool test rules`. Each test has a series that must fire, and others that must not.
rule_files: [alerts.yml]
tests:
  - name: down
    interval: 1m
    input_series:
      - { series: 'up{job="ingestd", instance="a"}', values: "1 0x10" }
      - { series: 'up{job="ingestd", instance="restarted"}', values: "1 1 1 0 1x7" }
      - { series: 'up{job="other", instance="b"}', values: "0x10" }
    alert_rule_test:
      - eval_time: 3m
        alertname: IngestdDown
        exp_alerts:
          - exp_labels: { severity: critical, job: ingestd, instance: a }
            exp_annotations: { summary: "a does not answer. Look at the end of its log." }

  - name: freshness
    interval: 1m
    input_series:
      - { series: 'ingestd_pipeline_source_silent{pipeline="stopped"}', values: "1x20" }
      - { series: 'ingestd_pipeline_age_seconds{pipeline="stopped"}', values: "400+60x20" }
      - { series: 'ingestd_pipeline_silent_seconds{pipeline="stopped"}', values: "400+60x20" }
      - { series: 'ingestd_pipeline_lag_seconds{pipeline="stopped"}', values: "0x20" }
      - { series: 'ingestd_pipeline_source_silent{pipeline="behind"}', values: "0x20" }
      - { series: 'ingestd_pipeline_age_seconds{pipeline="behind"}', values: "900x20" }
      - { series: 'ingestd_pipeline_silent_seconds{pipeline="behind"}', values: "0x20" }
      - { series: 'ingestd_pipeline_lag_seconds{pipeline="behind"}', values: "0x20" }
      - { series: 'ingestd_pipeline_age_seconds{pipeline="slow"}', values: "900x20" }
      - { series: 'ingestd_pipeline_silent_seconds{pipeline="slow"}', values: "0x20" }
      - { series: 'ingestd_pipeline_lag_seconds{pipeline="slow"}', values: "900x20" }
    alert_rule_test:
      - eval_time: 15m
        alertname: IngestdSourceSilent
        exp_alerts:
          - exp_labels: { severity: critical, pipeline: stopped }
            exp_annotations: { summary: "Pipeline stopped gets neither events nor heartbeats. Check its connector; `ingestd status` says more." }
      - eval_time: 15m
        alertname: IngestdConnectorLagging
        exp_alerts:
          - exp_labels: { severity: warning, pipeline: behind }
            exp_annotations: { summary: "The connector of pipeline behind is more than five minutes behind its database." }

  - name: pipelines
    interval: 1m
    input_series:
      - { series: 'ingestd_pipeline_state{pipeline="broken", state="halted"}', values: "1x20" }
      - { series: 'ingestd_pipeline_lag_known{pipeline="broken"}', values: "0x20" }
      - { series: 'ingestd_pipeline_lag_seconds{pipeline="broken"}', values: "400+60x20" }
      - { series: 'ingestd_pipeline_caught_up{pipeline="broken"}', values: "1x20" }
      - { series: 'ingestd_pipeline_state{pipeline="cut_off", state="running"}', values: "1x20" }
      - { series: 'ingestd_pipeline_lag_known{pipeline="cut_off"}', values: "0x20" }
      - { series: 'ingestd_pipeline_state{pipeline="slow", state="halted"}', values: "0x20" }
      - { series: 'ingestd_pipeline_state{pipeline="slow", state="running"}', values: "1x20" }
      - { series: 'ingestd_pipeline_lag_known{pipeline="slow"}', values: "1x20" }
      - { series: 'ingestd_pipeline_lag_seconds{pipeline="slow"}', values: "400x20" }
      - { series: 'ingestd_pipeline_caught_up{pipeline="slow"}', values: "1x20" }
      - { series: 'ingestd_pipeline_lag_seconds{pipeline="new"}', values: "90000x20" }
      - { series: 'ingestd_pipeline_caught_up{pipeline="new"}', values: "0x20" }
      - { series: 'ingestd_pipeline_idle_seconds{pipeline="new"}', values: "0x20" }
      - { series: 'ingestd_pipeline_lag_seconds{pipeline="stuck"}', values: "90000x20" }
      - { series: 'ingestd_pipeline_caught_up{pipeline="stuck"}', values: "0x20" }
      - { series: 'ingestd_pipeline_idle_seconds{pipeline="stuck"}', values: "400+60x20" }
    alert_rule_test:
      - eval_time: 15m
        alertname: IngestdPipelineHalted
        exp_alerts:
          - exp_labels: { severity: critical, pipeline: broken, state: halted }
            exp_annotations: { summary: "Pipeline broken has halted. `ingestd status` gives the remedy." }
      - eval_time: 15m
        alertname: IngestdSourceUnreachable
        exp_alerts:
          - exp_labels: { severity: critical, pipeline: cut_off }
            exp_annotations: { summary: "Pipeline cut_off cannot reach its source. Look for source_down in the log." }
      - eval_time: 15m
        alertname: IngestdPipelineLagging
        exp_alerts:
          - exp_labels: { severity: warning, pipeline: slow }
            exp_annotations: { summary: "Pipeline slow is more than five minutes behind its source." }
          - exp_labels: { severity: warning, pipeline: stuck }
            exp_annotations: { summary: "Pipeline stuck is more than five minutes behind its source." }

  - name: dead letters
    interval: 1m
    input_series:
      - { series: 'ingestd_pipeline_dead_letters_total{pipeline="fresh"}', values: "0 0 1x30" }
      - { series: 'ingestd_pipeline_dead_letters_total{pipeline="old"}', values: "7x32" }
    alert_rule_test:
      - eval_time: 5m
        alertname: IngestdDeadLetters
        exp_alerts:
          - exp_labels: { severity: warning, pipeline: fresh }
            exp_annotations: { summary: "Pipeline fresh has put events into _dead_letters." }
      - { eval_time: 20m, alertname: IngestdDeadLetters, exp_alerts: [] }

  - name: a sink goes down, and then blocks ingestion
    interval: 1m
    input_series:
      - { series: 'ingestd_sink_state{sink="out", state="down"}', values: "0 1x20" }
      - { series: 'ingestd_sink_state{sink="well", state="down"}', values: "0x21" }
      - { series: 'ingestd_ingestion_blocked{instance="a"}', values: "0x10 1x10" }
    alert_rule_test:
      - eval_time: 7m
        alertname: IngestdSinkDown
        exp_alerts:
          - exp_labels: { severity: warning, sink: out, state: down }
            exp_annotations: { summary: "Sink out cannot deliver. At its max_backlog, ingestion pauses." }
      - { eval_time: 7m, alertname: IngestdIngestionBlocked, exp_alerts: [] }
      - eval_time: 15m
        alertname: IngestdIngestionBlocked
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations: { summary: "A low disk or a sink's backlog has paused ingestion. `ingestd status` says which." }

  - name: withheld columns
    interval: 1m
    input_series:
      - { series: 'ingestd_table_withheld_columns{table="orders"}', values: "0 1x20" }
      - { series: 'ingestd_table_withheld_columns{table="items"}', values: "0x21" }
    alert_rule_test:
      - eval_time: 7m
        alertname: IngestdColumnWithheld
        exp_alerts:
          - exp_labels: { severity: warning, table: orders }
            exp_annotations: { summary: "Table orders withholds a column. `ingestd status` says how to settle it." }

  - name: drift
    interval: 1m
    input_series:
      - { series: 'ingestd_table_drifted{table="orders"}', values: "0 1x20" }
      - { series: 'ingestd_table_drifted{table="items"}', values: "0 1x5 0x14" }
    alert_rule_test:
      - eval_time: 17m
        alertname: IngestdTableDrifted
        exp_alerts:
          - exp_labels: { severity: warning, table: orders }
            exp_annotations: { summary: "Table orders differs from its source. `ingestd status` says why." }

  - name: requests
    interval: 1m
    input_series:
      - { series: 'ingestd_http_requests_total{instance="a", route="/v1/sql", status="504"}', values: "0+60x20" }
      - { series: 'ingestd_http_requests_total{instance="b", route="/readyz", status="503"}', values: "0+60x20" }
      - { series: 'ingestd_http_requests_total{instance="b", route="/v1/sql", status="400"}', values: "0+60x20" }
    alert_rule_test:
      - eval_time: 15m
        alertname: IngestdRequestsFailing
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: "HTTP requests to a fail or time out." }
