{{/* The plural of each kind, as a JSON list. */}}
{{- define "rowmq.kinds" -}}
["accesstokens", "archivepolicies", "brokerclusters", "consumergroups", "retrypolicies", "topics"]
{{- end }}

{{/*
Grants rules to a component's ServiceAccount, with a Role in each namespace or else a ClusterRole.
Takes root, component, rules and namespaces (separated by commas), and optionally suffix and annotations.
*/}}
{{- define "rowmq.grant" -}}
{{- $account := printf "%s-%s" (include "rowmq.name" .root) .component -}}
{{- /* Releases of one name in two namespaces must not collide. */ -}}
{{- $name := printf "%s:%s%s" .root.Release.Namespace $account (.suffix | default "") -}}
{{- range $namespace := splitList "," .namespaces }}
{{- $kind := empty $namespace | ternary "ClusterRole" "Role" }}
{{- $metadata := dict "name" $name "labels" (include "rowmq.labels" $ | fromYaml) }}
{{- with $namespace }}{{ $_ := set $metadata "namespace" . }}{{ end }}
{{- with $.annotations }}{{ $_ := set $metadata "annotations" . }}{{ end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata:
  {{- toYaml $metadata | nindent 2 }}
rules:
  {{- $.rules | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  {{- toYaml $metadata | nindent 2 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ $kind }}
  name: {{ $name | quote }}
subjects:
  - kind: ServiceAccount
    name: {{ $account | quote }}
    namespace: {{ $.root.Release.Namespace | quote }}
{{- end }}
{{- end }}
