{{/* The alerts on the brokers of the chart's cluster, as a group of a PrometheusRule. */}}
{{- define "rowmq.brokerRules" -}}
{{- $own := printf "namespace=%q, service=%q" .Release.Namespace .Values.cluster.name -}}
- name: rowmq-brokers
  rules:
    - alert: RowMQBrokersDown
      expr: absent(rowmq_database_up{ {{- $own -}} })
      for: 5m
      labels: {severity: critical}
      annotations:
        summary: No RowMQ broker can be scraped.
        description: Check the brokers' pods, and the target's error in Prometheus.
    - alert: RowMQDatabaseAway
      expr: rowmq_database_up{ {{- $own -}} } == 0
      for: 2m
      labels: {severity: critical}
      annotations:
        summary: {{ "The broker {{ $labels.pod }} cannot read or write its database." | quote }}
        description: It answers 503 meanwhile. The broker's log has the database's error.
    - alert: RowMQUnsafeDatabase
      expr: max(rowmq_database_unsafe_settings{ {{- $own -}} }) > 0
      for: 5m
      labels: {severity: warning}
      annotations:
        summary: A power cut can lose confirmed messages.
        description: The console and the brokers' log name the database's setting to change.
    - alert: RowMQOutboxRejected
      expr: max(rowmq_outbox_rejected_rows{ {{- $own -}} }) > 0
      for: 1m
      labels: {severity: warning}
      annotations:
        summary: Rows of the outbox could not be published.
        description: The command rowmq outbox rejected shows why.
    - alert: RowMQRequestsFailing
      expr: sum by (code) (rate(rowmq_errors_total{ {{- $own }}, code=~"internal|unavailable|outcome_unknown|overloaded|backlog_full"}[5m])) > 0
      for: 15m
      labels: {severity: warning}
      annotations:
        summary: {{ "Brokers keep answering {{ $labels.code }}." | quote }}
        description: See the brokers' log, or for backlog_full the slowest group of the topic.
    - alert: RowMQCommitsSlow
      expr: histogram_quantile(0.99, sum by (le) (rate(rowmq_commit_seconds_bucket{ {{- $own -}} }[5m]))) > 1
      for: 15m
      labels: {severity: warning}
      annotations:
        summary: The database takes over a second for some commits.
        description: Every publish and ack waits for one. Check the database's disk and replication.
    - alert: RowMQOldTransaction
      expr: max(rowmq_database_oldest_transaction_seconds{ {{- $own -}} }) > 900
      for: 5m
      labels: {severity: warning}
      annotations:
        summary: A transaction has been open in the database for over 15 minutes.
        description: It keeps old row versions from being removed, which slows the brokers. Find it and end it.
    - alert: RowMQGroupBehind
      expr: max by (group) (rowmq_group_oldest_ready_seconds{ {{- $own -}} }) > {{ int .Values.prometheusRule.oldestReadySeconds }} unless max by (group) (rowmq_group_paused{ {{- $own -}} }) == 1
      for: 5m
      labels: {severity: warning}
      annotations:
        summary: {{ "The group {{ $labels.group }} is behind." | quote }}
        description: Its consumers are missing or too slow, or a failing message holds up its key.
    - alert: RowMQDeadLetters
      expr: max by (group) (increase(rowmq_group_dead_lettered_total{ {{- $own -}} }[15m])) > 0
      for: 1m
      labels: {severity: warning}
      annotations:
        summary: {{ "The group {{ $labels.group }} has new dead letters." | quote }}
        description: Read their reasons, and replay them once the cause is gone.
{{- end }}
