{{/* Begins every name, and leaves room for the longest suffix within 63 characters. */}}
{{- define "rowmq.name" -}}
{{- $name := contains "rowmq" .Release.Name | ternary .Release.Name (printf "%s-rowmq" .Release.Name) -}}
{{- $name | replace "." "-" | trunc 45 | trimSuffix "-" -}}
{{- end }}

{{- define "rowmq.operatorName" -}}
{{ include "rowmq.name" . }}-operator
{{- end }}

{{- define "rowmq.image" -}}
{{- $image := .Values.image -}}
{{- if $image.digest -}}
{{ $image.repository }}@{{ $image.digest }}
{{- else -}}
{{ $image.repository }}:{{ $image.tag | default .Chart.AppVersion }}
{{- end -}}
{{- end }}

{{/* The watched namespaces, separated by commas. Empty means all. */}}
{{- define "rowmq.namespaces" -}}
{{- with .Values.operator.namespaces -}}
{{ append . $.Release.Namespace | uniq | sortAlpha | join "," }}
{{- end -}}
{{- end }}

{{/* Takes root and component. */}}
{{- define "rowmq.selector" -}}
app.kubernetes.io/name: rowmq
app.kubernetes.io/instance: {{ .root.Release.Name | quote }}
app.kubernetes.io/component: {{ .component }}
{{- end }}

{{/* Takes root, component and optionally extra labels, which cannot replace the chart's. */}}
{{- define "rowmq.labels" -}}
{{- $labels := include "rowmq.selector" . | fromYaml -}}
{{- $_ := set $labels "app.kubernetes.io/version" .root.Chart.AppVersion -}}
{{- $_ := set $labels "app.kubernetes.io/managed-by" .root.Release.Service -}}
{{- merge $labels (.extra | default dict) | toYaml -}}
{{- end }}

{{/* The metadata of an object in the release's namespace. Takes a name beside what labels take. */}}
{{- define "rowmq.metadata" -}}
name: {{ .name | quote }}
namespace: {{ .root.Release.Namespace | quote }}
labels:
  {{- include "rowmq.labels" . | nindent 2 }}
{{- end }}

{{/* The metadata of the operator's own objects. */}}
{{- define "rowmq.operatorMetadata" -}}
{{ include "rowmq.metadata" (dict "root" . "component" "operator" "name" (include "rowmq.operatorName" .)) }}
{{- end }}

{{- define "rowmq.pullSecrets" -}}
{{- range .Values.image.pullSecrets }}
- name: {{ . | quote }}
{{- end }}
{{- end }}
