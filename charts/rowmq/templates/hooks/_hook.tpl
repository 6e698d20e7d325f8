{{/*
A Job that runs rowmq-operator once, with a ServiceAccount whose rights last only as long.
Takes root, component, hook, args, rules and namespaces.
*/}}
{{- define "rowmq.hook" -}}
{{- $name := printf "%s-%s" (include "rowmq.name" .root) .component }}
{{- $metadata := include "rowmq.metadata" (dict "root" .root "component" .component "name" $name) }}
{{- $rights := dict "helm.sh/hook" .hook "helm.sh/hook-weight" "-1" "helm.sh/hook-delete-policy" "before-hook-creation,hook-succeeded" }}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- $metadata | nindent 2 }}
  annotations:
    {{- toYaml $rights | nindent 4 }}
{{- include "rowmq.grant" (merge (dict "annotations" $rights) (pick . "root" "component" "rules" "namespaces")) }}
---
apiVersion: batch/v1
kind: Job
metadata:
  {{- $metadata | nindent 2 }}
  annotations:
    {{- omit $rights "helm.sh/hook-weight" | toYaml | nindent 4 }}
spec:
  backoffLimit: 3
  activeDeadlineSeconds: 600
  template:
    {{- include "rowmq.pod" (dict "root" .root "component" .component "args" .args "restartPolicy" "Never") | nindent 4 }}
{{- end }}
