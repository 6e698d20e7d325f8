{{- $operator := .Values.operator }}
{{- $args := list "run" (print "--log-format=" $operator.logFormat) }}
{{- $args = append $args (print "--leader-election-lease=" (include "rowmq.operatorName" .)) }}
{{- $args = append $args (print "--leader-election-namespace=" .Release.Namespace) }}
{{- with include "rowmq.namespaces" . }}{{ $args = append $args (print "--namespaces=" .) }}{{ end }}
{{- with $operator.driftInterval }}{{ $args = append $args (print "--drift-interval=" .) }}{{ end }}
{{- with $operator.groupInterval }}{{ $args = append $args (print "--group-interval=" .) }}{{ end }}
{{- $listen := dict "name" "ROWMQ_LISTEN" "value" "0.0.0.0:8080" }}
{{- $image := dict "name" "ROWMQ_BROKER_IMAGE" "value" (include "rowmq.image" .) -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "rowmq.operatorMetadata" . | nindent 2 }}
spec:
  replicas: {{ $operator.replicas }}
  selector:
    matchLabels:
      {{- include "rowmq.selector" (dict "root" . "component" "operator") | nindent 6 }}
  template:
    {{- include "rowmq.pod" (dict "root" . "component" "operator" "args" $args "env" (list $listen $image) "serves" true) | nindent 4 }}
