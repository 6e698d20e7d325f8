{{- $cluster := .Values.cluster }}
{{- $brokers := dict "root" . "component" "cluster" "name" (printf "%s-brokers" (include "rowmq.name" .)) }}

{{- if and $cluster.create .Values.serviceMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "rowmq.metadata" (merge (dict "extra" .Values.serviceMonitor.labels) $brokers) | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "rowmq.brokerSelector" . | nindent 6 }}
  endpoints:
    - port: http
      path: /metrics
      interval: {{ .Values.serviceMonitor.interval | quote }}
      authorization:
        {{- with .Values.serviceMonitor.tokenSecretName }}
        credentials: {name: {{ . | quote }}, key: ROWMQ_TOKEN}
        {{- else }}
        credentials: {name: {{ printf "%s-admin" $cluster.name | quote }}, key: token}
        {{- end }}
      {{- with $cluster.tlsSecretName }}
      {{- $tls := $.Values.serviceMonitor.tlsConfig | default (dict "ca" (dict "secret" (dict "name" . "key" "ca.crt"))) }}
      scheme: https
      # Prometheus calls each pod by its address, which no certificate names.
      tlsConfig:
        {{- merge (deepCopy $tls) (dict "serverName" (printf "%s.%s.svc" $cluster.name $.Release.Namespace)) | toYaml | nindent 8 }}
      {{- end }}
{{- end }}

{{- if .Values.grafanaDashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- $name := printf "%s-dashboard" (include "rowmq.name" .) }}
  {{- include "rowmq.metadata" (dict "root" . "component" "dashboard" "name" $name "extra" .Values.grafanaDashboard.labels) | nindent 2 }}
  {{- with .Values.grafanaDashboard.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
data:
  rowmq.json: {{ .Files.Get "dashboards/rowmq.json" | quote }}
{{- end }}
