# promtool test rules alerts-test.yml
rule_files: [alerts.yml]
tests:
  - name: a healthy trail raises nothing
    interval: 1m
    input_series:
      - { series: 'audit_up{database="d"}', values: 1x130 }
      - { series: 'audit_coverage_gaps{database="d"}', values: 0x130 }
      - { series: 'audit_check_disagreements{database="d"}', values: 0x130 }
      - { series: 'audit_backend_enabled{database="d",backend="http"}', values: 1x130 }
      - { series: 'audit_backend_enabled{database="d",backend="s3"}', values: 0x130 }
      - { series: 'audit_backend_failing{database="d",backend="http"}', values: 0x126 1x3 }
      - { series: 'audit_backend_lag_seconds{database="d",backend="http"}', values: 10x130 }
      - { series: 'audit_backend_withheld_entries{database="d",backend="http"}', values: 0x10 1x119 }
      - { series: 'audit_verification_ok{database="d",source="database"}', values: 1x130 }
      - { series: 'audit_verification_timestamp_seconds{database="d",source="database"}', values: 60x130 }
    promql_expr_test:
      - { expr: 'ALERTS{alertstate="firing"}', eval_time: 130m, exp_samples: [] }

  - name: each fault raises its alert
    interval: 1m
    input_series:
      - { series: 'audit_up{database="down"}', values: 0x130 }
      - { series: 'audit_up{database="gone"}', values: 1x100 }
      - { series: 'audit_coverage_gaps{database="d"}', values: 1x130 }
      - { series: 'audit_check_disagreements{database="d"}', values: 3x130 }
      - { series: 'audit_backend_enabled{database="d",backend="s3"}', values: 1x100 0x29 }
      - { series: 'audit_backend_failing{database="d",backend="http"}', values: 1x130 }
      - { series: 'audit_backend_lag_seconds{database="d",backend="http"}', values: 0+60x130 }
      - { series: 'audit_backend_withheld_entries{database="d",backend="http"}', values: 0x100 1x29 }
      - { series: 'audit_verification_ok{database="d",source="database"}', values: 0x130 }
      - { series: 'audit_verification_timestamp_seconds{database="d",source="database"}', values: -200000x130 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 130m
        exp_samples:
          - { labels: '{alertname="AuditMetricsMissing"}', value: 1 }
          - { labels: '{alertname="AuditDatabaseUnreadable"}', value: 1 }
          - { labels: '{alertname="AuditCoverageGap"}', value: 1 }
          - { labels: '{alertname="AuditBackendFailing"}', value: 1 }
          - { labels: '{alertname="AuditBackendLagging"}', value: 1 }
          - { labels: '{alertname="AuditBackendSwitchedOff"}', value: 1 }
          - { labels: '{alertname="AuditValuesWithheld"}', value: 1 }
          - { labels: '{alertname="AuditTrailDamaged"}', value: 1 }
          - { labels: '{alertname="AuditTableDisagrees"}', value: 1 }
          - { labels: '{alertname="AuditNotVerified"}', value: 1 }
