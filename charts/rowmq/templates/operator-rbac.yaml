{{- define "rowmq.operatorRules" -}}
- apiGroups: [rowmq.io]
  resources: {{ include "rowmq.kinds" . }}
  verbs: [list, watch]
- apiGroups: [rowmq.io]
  resources:
    {{- range include "rowmq.kinds" . | fromJsonArray }}
    - {{ . }}/status
    {{- end }}
  verbs: [patch]
# Finalizers, and a fresh look before anything is deleted from a broker.
- apiGroups: [rowmq.io]
  resources: [accesstokens, consumergroups, topics]
  verbs: [get, patch]
# A cluster's children, by server-side apply, and the Secrets that resources name or ask for.
# Kubernetes may demand "delete" of whoever gives an existing object an owner.
- apiGroups: [""]
  resources: [secrets, services]
  verbs: [get, list, watch, create, patch, delete]
- apiGroups: [apps]
  resources: [deployments]
  verbs: [get, list, watch, create, patch, delete]
- apiGroups: [policy]
  resources: [poddisruptionbudgets]
  verbs: [get, list, watch, create, patch, delete]
# An AccessToken's Secret is replaced whole, so that nobody else's is merged into.
- apiGroups: [""]
  resources: [secrets]
  verbs: [update]
# A claim holds the messages. It has no owner, and the operator cannot delete it.
- apiGroups: [""]
  resources: [persistentvolumeclaims]
  verbs: [get, list, watch, create, patch]
# Scaling consumers on their backlog.
- apiGroups: [apps]
  resources: [deployments/scale, statefulsets/scale]
  verbs: [get, patch]
- apiGroups: [events.k8s.io]
  resources: [events]
  verbs: [create]
{{- end }}

{{- define "rowmq.leaseRules" -}}
# The request that creates an object has no name to limit it by.
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  verbs: [create]
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  resourceNames: [{{ include "rowmq.operatorName" . | quote }}]
  verbs: [get, patch]
{{- end -}}

apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "rowmq.operatorMetadata" . | nindent 2 }}
{{- include "rowmq.grant" (dict "root" . "component" "operator" "rules" (include "rowmq.operatorRules" .) "namespaces" (include "rowmq.namespaces" .)) }}
{{- include "rowmq.grant" (dict "root" . "component" "operator" "rules" (include "rowmq.leaseRules" .) "namespaces" .Release.Namespace "suffix" "-lease") }}
