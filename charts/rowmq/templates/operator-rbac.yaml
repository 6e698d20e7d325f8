{{- define "rowmq.operatorRules" -}}
- apiGroups: [rowmq.io]
  resources: {{ include "rowmq.kinds" . }}
  verbs: [get, list, watch, patch]
- apiGroups: [rowmq.io]
  resources:
    {{- range include "rowmq.kinds" . | fromJsonArray }}
    - {{ . }}/status
    {{- end }}
  verbs: [patch]
# An owner reference that blocks its owner's deletion needs this.
- apiGroups: [rowmq.io]
  resources: [accesstokens/finalizers, brokerclusters/finalizers]
  verbs: [update]
- apiGroups: [""]
  resources: [secrets, services, persistentvolumeclaims]
  verbs: [get, list, watch, create, patch, delete]
- apiGroups: [apps]
  resources: [deployments]
  verbs: [get, list, watch, create, patch, delete]
- apiGroups: [policy]
  resources: [poddisruptionbudgets]
  verbs: [get, list, watch, create, patch, delete]
- apiGroups: [apps]
  resources: [deployments/scale, statefulsets/scale]
  verbs: [get, patch, update]
- apiGroups: [events.k8s.io]
  resources: [events]
  verbs: [create, patch]
{{- end }}

{{- define "rowmq.leaseRules" -}}
# The request that creates an object has no name to limit it by.
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  verbs: [create]
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  resourceNames: [{{ include "rowmq.operatorName" . | quote }}]
  verbs: [get, patch, update]
{{- end -}}

apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "rowmq.operatorMetadata" . | nindent 2 }}
{{- include "rowmq.grant" (dict "root" . "component" "operator" "rules" (include "rowmq.operatorRules" .) "namespaces" (include "rowmq.namespaces" .)) }}
{{- include "rowmq.grant" (dict "root" . "component" "operator" "rules" (include "rowmq.leaseRules" .) "namespaces" .Release.Namespace "suffix" "-lease") }}
