# One image holds the operator and the broker. None is published: docs/guides/install.md shows how to build it.
image:
  repository: rowmq
  # By default the chart's appVersion.
  tag: ""
  # "sha256:…". It wins over the tag.
  digest: ""
  pullPolicy: IfNotPresent
  # Names of Secrets, for the operator, the hooks and the chart's brokers.
  pullSecrets: []

operator:
  # One leads, and the others stand by.
  replicas: 1
  # The namespaces to watch beside the release's own, with a Role in each. Empty means all.
  namespaces: []
  # How often the brokers are compared with the manifests. Empty means the operator's default.
  driftInterval: ""
  # How often the groups' backlogs are read. Empty means the operator's default.
  groupInterval: ""
  logFormat: text
  logLevel: info
  # The settings from here on also apply to the hooks' pods.
  resources:
    requests: {cpu: 50m, memory: 64Mi}
    limits: {memory: 256Mi}
  env: []
  podLabels: {}
  podAnnotations: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  priorityClassName: ""

# The BrokerCluster. `kubectl explain brokercluster.spec` describes its fields.
cluster:
  create: true
  # Topics and groups look for "rowmq" unless their clusterRef names another.
  name: rowmq
  database:
    # Name a Secret that holds a postgres:// or mysql:// URL, to use that database.
    urlSecretRef:
      name: ""
      key: url
    # The authority of that database's certificate. TLS is then required and verified.
    caSecretRef:
      name: ""
      key: ca.crt
    # Without a URL, one broker runs on SQLite, on a claim that outlives the release.
    storage:
      size: 8Gi
      storageClassName: ""
  # Applies until something else scales the cluster. More than one needs urlSecretRef.
  replicas: null
  autoscaling: {}
  # The channels for alerts, and the clusters that topics may follow.
  alerts: {}
  remotes: []
  # Other namespaces that may use the cluster, or ["*"].
  allowedNamespaces: []
  # A kubernetes.io/tls Secret. The brokers then speak only HTTPS.
  tlsSecretName: ""
  # Other brokers' protocols to speak as well: xxl-mq, kapokmq.
  compat: []
  # The origins of the web pages that may call, such as https://shop.example.com.
  allowOrigins: []
  pod: {}

hooks:
  # Helm never upgrades a chart's CRDs, so a Job applies them before each upgrade.
  upgradeCrds: true
  # After an uninstall no operator is left to remove finalizers, so a Job does. No data is deleted.
  releaseFinalizers: true

rbac:
  # Adds RowMQ's kinds to the built-in view, edit and admin roles. Not with operator.namespaces.
  aggregate: true

# These two need the Prometheus operator's CRDs. The labels are those that your Prometheus selects.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
  # The Secret of an AccessToken that has read: true. By default Prometheus gets the admin token.
  tokenSecretName: ""
  # For brokers with cluster.tlsSecretName. By default Prometheus trusts that Secret's ca.crt.
  tlsConfig: {}
prometheusRule:
  enabled: false
  labels: {}
  # A group that is not paused is behind when a ready message is older than this.
  oldestReadySeconds: 900

# A ConfigMap for Grafana's sidecar, which looks for these labels.
grafanaDashboard:
  enabled: false
  labels: {grafana_dashboard: "1"}
  annotations: {}

networkPolicy:
  enabled: false
  # Peers that may reach the brokers, beside the release's namespace and cluster.allowedNamespaces.
  brokerClients: []
  # Peers that may reach the operator's metrics and, with serviceMonitor, the brokers.
  metricsClients: []

ingress:
  enabled: false
  host: ""
  className: ""
  tlsSecretName: ""
  annotations: {}
