{{- $name := include "rowmq.operatorName" . }}
{{- $operator := dict "root" . "component" "operator" "name" $name -}}
apiVersion: v1
kind: Service
metadata:
  {{- include "rowmq.metadata" $operator | nindent 2 }}
spec:
  selector:
    {{- include "rowmq.selector" $operator | nindent 4 }}
  ports:
    - {name: metrics, port: 8080, targetPort: metrics}

{{- if .Values.serviceMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "rowmq.metadata" (merge (dict "extra" .Values.serviceMonitor.labels) $operator) | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "rowmq.selector" $operator | nindent 6 }}
  endpoints:
    - port: metrics
      path: /metrics
      interval: {{ .Values.serviceMonitor.interval | quote }}
{{- end }}

{{- if .Values.prometheusRule.enabled }}
{{- $own := printf "namespace=%q, service=%q" .Release.Namespace $name }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "rowmq.metadata" (merge (dict "extra" .Values.prometheusRule.labels) $operator) | nindent 2 }}
spec:
  groups:
    - name: rowmq-operator
      rules:
        - alert: RowMQOperatorHasNoLeader
          expr: absent(rowmq_operator_leader{ {{- $own -}} } == 1)
          for: 5m
          labels: {severity: critical}
          annotations:
            summary: No RowMQ operator is reconciling.
            description: Brokers go on serving, but manifests are not applied and nothing scales. Check the operator's pods.
        - alert: RowMQResourcesStalled
          expr: max by (kind) (rowmq_operator_resources{ {{- $own }}, state="stalled"}) > 0
          for: 5m
          labels: {severity: warning}
          annotations:
            summary: {{ "A {{ $labels.kind }} needs a correction." | quote }}
            description: kubectl get rowmq --all-namespaces -o wide says what to do.
        - alert: RowMQResourcesNotReady
          expr: max by (kind) (rowmq_operator_resources{ {{- $own }}, state="reconciling"}) > 0
          for: 15m
          labels: {severity: warning}
          annotations:
            summary: {{ "A {{ $labels.kind }} has not been ready for 15 minutes." | quote }}
            description: kubectl get rowmq --all-namespaces -o wide says what it waits for.
        - alert: RowMQReconcilesFailing
          expr: sum by (kind) (rate(rowmq_operator_reconciles_total{ {{- $own }}, result="error"}[5m])) > 0
          for: 15m
          labels: {severity: warning}
          annotations:
            summary: {{ "The operator keeps failing to reconcile a {{ $labels.kind }}." | quote }}
            description: The operator's log names the resource and the error.
    {{- if .Values.cluster.create }}
    {{- include "rowmq.brokerRules" . | nindent 4 }}
    {{- end }}
{{- end }}
