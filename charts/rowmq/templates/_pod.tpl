{{/*
A pod template that runs rowmq-operator within the "restricted" Pod Security profile.
Takes root, component and args, and optionally env, restartPolicy and serves.
*/}}
{{- define "rowmq.pod" -}}
{{- $operator := .root.Values.operator -}}
metadata:
  labels:
    {{- include "rowmq.labels" (dict "root" .root "component" .component "extra" $operator.podLabels) | nindent 4 }}
  {{- with $operator.podAnnotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  serviceAccountName: {{ printf "%s-%s" (include "rowmq.name" .root) .component | quote }}
  restartPolicy: {{ .restartPolicy | default "Always" }}
  # A Service called "rowmq" would add variables among RowMQ's own.
  enableServiceLinks: false
  securityContext:
    runAsNonRoot: true
    runAsUser: 65532
    runAsGroup: 65532
    seccompProfile: {type: RuntimeDefault}
  {{- with include "rowmq.pullSecrets" .root }}
  imagePullSecrets:
    {{- trim . | nindent 4 }}
  {{- end }}
  {{- range $field, $value := pick $operator "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
  {{- if $value }}
  {{- dict $field $value | toYaml | nindent 2 }}
  {{- end }}
  {{- end }}
  containers:
    - name: {{ .component }}
      image: {{ include "rowmq.image" .root | quote }}
      imagePullPolicy: {{ .root.Values.image.pullPolicy }}
      command: [rowmq-operator]
      args:
        {{- toYaml .args | nindent 8 }}
      env:
        - name: RUST_LOG
          value: {{ $operator.logLevel | quote }}
        {{- with concat (.env | default list) $operator.env }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      {{- with $operator.resources }}
      resources:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      terminationMessagePolicy: FallbackToLogsOnError
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: {drop: [ALL]}
      {{- if .serves }}
      ports:
        - {name: metrics, containerPort: 8080}
      livenessProbe:
        httpGet: {path: /healthz, port: metrics}
        timeoutSeconds: 5
        failureThreshold: 6
      readinessProbe:
        httpGet: {path: /readyz, port: metrics}
        periodSeconds: 5
        timeoutSeconds: 5
      {{- end }}
{{- end }}
