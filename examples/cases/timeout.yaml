apiVersion: rowmq.io/v1alpha1
kind: Topic
metadata:
  name: shipments
spec:
  description: Parcels to book with the carrier
---
apiVersion: rowmq.io/v1alpha1
kind: ConsumerGroup
metadata:
  name: bookers
spec:
  subscriptions:
    - topic: shipments
  timeout: 2s
  retry:
    strategy: Exponential
    interval: 200ms
    maxAttempts: 8
