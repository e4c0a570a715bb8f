# Alerts on the metrics of `audit-trail metrics`. docs/monitoring.md says what each means.
groups:
  - name: audit
    rules:
      - alert: AuditMetricsMissing
        expr: absent(audit_up) or (audit_up offset 1h unless audit_up)
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The metrics of an audit trail no longer arrive.
          description: Check that audit-trail metrics is running.

      - alert: AuditDatabaseUnreadable
        expr: audit_up == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: The audit trail of {{ $labels.database }} cannot be read.
          description: The error output of audit-trail metrics says why.

      - alert: AuditCoverageGap
        expr: audit_coverage_gaps > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Something in {{ $labels.database }} should be recorded and is not.
          description: audit.coverage names it, and the remedy.

      - alert: AuditBackendFailing
        expr: audit_backend_failing == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Backend {{ $labels.backend }} of {{ $labels.database }} has an error.
          description: last_error in audit.status names the cause and the remedy.

      - alert: AuditBackendLagging
        expr: audit_backend_lag_seconds > 900
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Backend {{ $labels.backend }} of {{ $labels.database }} is more than 15 minutes behind.
          description: Its entries wait in the database. Look at audit.status.

      - alert: AuditValuesWithheld
        expr: delta(audit_backend_withheld_entries{backend!="syslog"}[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: Backend {{ $labels.backend }} of {{ $labels.database }} has sent entries without their values.
          description: The server's log says why. Once the destination takes them, call audit_replay.

      - alert: AuditBackendSwitchedOff
        expr: audit_backend_enabled == 0 and max_over_time(audit_backend_enabled[1h]) == 1
        labels: { severity: warning }
        annotations:
          summary: Backend {{ $labels.backend }} of {{ $labels.database }} was switched off within the last hour.
          description: The entries of model audit.setting say by whom.

      - alert: AuditTrailDamaged
        expr: audit_verification_ok == 0
        labels: { severity: critical }
        annotations:
          summary: The last verification ({{ $labels.source }}) did not find the trail whole.
          description: Run audit_verify() or audit-trail verify for the details.

      - alert: AuditTableDisagrees
        expr: audit_check_disagreements > 0
        labels: { severity: critical }
        annotations:
          summary: Rows in {{ $labels.database }} were changed with no entry.
          description: audit.checks names the tables, and audit_check the rows.

      - alert: AuditNotVerified
        expr: time() - audit_verification_timestamp_seconds > 2 * 86400
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: The trail ({{ $labels.source }}) has not been verified for two days.
          description: Check the job that verifies it, or --verify-after.
