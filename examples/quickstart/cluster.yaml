# Tells the operator where the brokers are. Without Kubernetes, this file is skipped.
apiVersion: rowmq.io/v1alpha1
kind: BrokerCluster
metadata:
  name: rowmq
spec:
  external:
    url: http://127.0.0.1:7450
    # For a broker with an admin token:
    # tokenSecretRef: {name: rowmq-admin, key: token}
