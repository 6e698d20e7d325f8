{{/* The replica count that kubectl scale, an HPA or KEDA has set, if any has. */}}
{{- define "rowmq.scaledReplicas" -}}
{{- if .Release.IsUpgrade -}}
{{- $live := lookup "rowmq.io/v1alpha1" "BrokerCluster" .Release.Namespace .Values.cluster.name -}}
{{- $scaled := false -}}
{{- range dig "metadata" "managedFields" list $live -}}
{{- if eq (.subresource | default "") "scale" }}{{ $scaled = true }}{{ end -}}
{{- end -}}
{{- if $scaled }}{{ dig "spec" "replicas" "" $live }}{{ end -}}
{{- end -}}
{{- end }}

{{- define "rowmq.url" -}}
{{ empty .Values.cluster.tlsSecretName | ternary "http" "https" }}://{{ .Values.cluster.name }}.{{ .Release.Namespace }}.svc:7450
{{- end }}
