{{- define "rowmq.releaseRules" -}}
- apiGroups: [rowmq.io]
  resources: {{ include "rowmq.kinds" . }}
  verbs: [list, patch]
{{- end }}

{{- if .Values.hooks.releaseFinalizers }}
{{- $namespaces := include "rowmq.namespaces" . }}
{{- $args := list "release" }}
{{- with $namespaces }}{{ $args = append $args (print "--namespaces=" .) }}{{ end }}
{{- include "rowmq.hook" (dict "root" . "component" "release" "hook" "post-delete" "args" $args "rules" (include "rowmq.releaseRules" .) "namespaces" $namespaces) }}
{{- end }}
