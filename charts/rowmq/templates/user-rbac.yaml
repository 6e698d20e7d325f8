{{- if and .Values.rbac.aggregate (not .Values.operator.namespaces) }}
{{- $kinds := include "rowmq.kinds" . | fromJsonArray }}
{{- /* A BrokerCluster aims the operator at a URL, so editing one takes a grant of its own. */}}
{{- $edit := dict "resources" (without $kinds "brokerclusters") "verbs" (list "create" "update" "patch" "delete" "deletecollection") }}
{{- $view := dict "resources" $kinds "verbs" (list "get" "list" "watch") }}
{{- range $role, $rule := dict "view" $view "edit" $edit }}
{{- $aggregate := dict (printf "rbac.authorization.k8s.io/aggregate-to-%s" $role) "true" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ printf "%s:%s-%s" $.Release.Namespace (include "rowmq.name" $) $role | quote }}
  labels:
    {{- include "rowmq.labels" (dict "root" $ "component" "operator" "extra" $aggregate) | nindent 4 }}
rules:
  - apiGroups: [rowmq.io]
    {{- toYaml $rule | nindent 4 }}
{{- end }}
{{- end }}
