apiVersion: rowmq.io/v1alpha1
kind: Topic
metadata:
  name: prices
spec:
  description: New prices in cents, keyed by product
---
apiVersion: rowmq.io/v1alpha1
kind: ConsumerGroup
metadata:
  name: price-caches
spec:
  subscriptions:
    - topic: prices
  broadcast: true
  # An older price never overwrites a newer one.
  mode: Ordered
