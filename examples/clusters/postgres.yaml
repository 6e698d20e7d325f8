# Two to six brokers on PostgreSQL or MySQL. They wait for this Secret:
#   kubectl create secret generic rowmq-database --from-literal=url=postgres://USER:PASSWORD@HOST/NAME
apiVersion: rowmq.io/v1alpha1
kind: BrokerCluster
metadata:
  name: rowmq
spec:
  database:
    urlSecretRef: {name: rowmq-database, key: url}
  autoscaling:
    minReplicas: 2
    maxReplicas: 6
    targetCpu: 500m
    maxDatabaseConnections: 60
  pod:
    resources:
      requests: {cpu: 500m, memory: 256Mi}
      limits: {memory: 1Gi}
