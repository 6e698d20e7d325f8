{{- define "rowmq.crdRules" -}}
- apiGroups: [apiextensions.k8s.io]
  resources: [customresourcedefinitions]
  resourceNames:
    {{- range include "rowmq.kinds" . | fromJsonArray }}
    - {{ . }}.rowmq.io
    {{- end }}
  verbs: [get, create, patch]
{{- end }}

{{- if .Values.hooks.upgradeCrds }}
{{- include "rowmq.hook" (dict "root" . "component" "upgrade-crds" "hook" "pre-upgrade" "args" (list "crds" "--apply") "rules" (include "rowmq.crdRules" .) "namespaces" "") }}
{{- end }}
