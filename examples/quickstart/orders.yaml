apiVersion: rowmq.io/v1alpha1
kind: ArchivePolicy
metadata:
  name: one-day
spec:
  retention: 1d
---
apiVersion: rowmq.io/v1alpha1
kind: Topic
metadata:
  name: orders
spec:
  description: What happens to each order, keyed by the order's number
  partitions: 4
  archivePolicyRef:
    name: one-day
