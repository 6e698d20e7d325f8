apiVersion: rowmq.io/v1alpha1
kind: RetryPolicy
metadata:
  name: quick
spec:
  strategy: Exponential
  maxAttempts: 5
  interval: 100ms
  maxInterval: 2s
---
apiVersion: rowmq.io/v1alpha1
kind: ConsumerGroup
metadata:
  name: billing
spec:
  subscriptions:
    - topic: orders
  mode: Ordered
  lease: 10s
  retryPolicyRef:
    name: quick
