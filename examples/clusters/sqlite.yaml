# One broker, with SQLite on the claim rowmq-data. The claim outlives this resource.
apiVersion: rowmq.io/v1alpha1
kind: BrokerCluster
metadata:
  name: rowmq
spec:
  database:
    storage: {size: 2Gi}
