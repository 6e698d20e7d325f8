{{/*
The replica count to write, as JSON: count, and own, which is the last count that the chart chose.
Repeating another writer's count neither undoes it nor conflicts with it.
*/}}
{{- define "rowmq.replicas" -}}
{{- $wanted := int .Values.cluster.replicas -}}
{{- $live := dict -}}
{{- if .Release.IsUpgrade -}}
{{- $live = lookup "rowmq.io/v1alpha1" "BrokerCluster" .Release.Namespace .Values.cluster.name -}}
{{- end -}}
{{- $count := dig "spec" "replicas" $wanted $live | int -}}
{{- $own := dig "metadata" "annotations" "rowmq.io/chart-replicas" $count $live | int -}}
{{- /* Scaling to zero leaves no field manager, and scaling back leaves no difference. */ -}}
{{- $scaled := ne $count $own -}}
{{- range dig "metadata" "managedFields" list $live -}}
{{- if eq (.subresource | default "") "scale" }}{{ $scaled = true }}{{ end -}}
{{- end -}}
{{- $scaled | ternary (dict "count" $count "own" $own) (dict "count" $wanted "own" $wanted) | toJson -}}
{{- end }}

{{- define "rowmq.url" -}}
{{ empty .Values.cluster.tlsSecretName | ternary "http" "https" }}://{{ .Values.cluster.name }}.{{ .Release.Namespace }}.svc:7450
{{- end }}

{{/* The labels that the operator gives to the brokers' pods and their Service. */}}
{{- define "rowmq.brokerSelector" -}}
app.kubernetes.io/name: rowmq
app.kubernetes.io/instance: {{ .Values.cluster.name | quote }}
app.kubernetes.io/component: broker
{{- end }}
