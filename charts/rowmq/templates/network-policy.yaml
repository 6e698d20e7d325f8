{{- if .Values.networkPolicy.enabled }}
{{- $cluster := .Values.cluster -}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "rowmq.operatorMetadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "rowmq.selector" (dict "root" . "component" "operator") | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports:
        - port: metrics
      from:
        - podSelector: {}
        {{- with .Values.networkPolicy.metricsClients }}
        {{- toYaml . | nindent 8 }}
        {{- end }}

{{- if $cluster.create }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "rowmq.metadata" (dict "root" . "component" "cluster" "name" (printf "%s-brokers" (include "rowmq.name" .))) | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "rowmq.brokerSelector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports:
        - port: http
      from:
        - podSelector: {}
        {{- if has "*" $cluster.allowedNamespaces }}
        - namespaceSelector: {}
        {{- else if $cluster.allowedNamespaces }}
        - namespaceSelector:
            matchExpressions:
              - key: kubernetes.io/metadata.name
                operator: In
                values: {{ toJson $cluster.allowedNamespaces }}
        {{- end }}
        {{- with .Values.networkPolicy.brokerClients }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
        {{- with and .Values.serviceMonitor.enabled .Values.networkPolicy.metricsClients }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
{{- end }}
{{- end }}
