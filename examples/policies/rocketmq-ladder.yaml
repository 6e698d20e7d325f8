# RocketMQ's retry schedule: 16 retries over about 4 hours and 46 minutes.
apiVersion: rowmq.io/v1alpha1
kind: RetryPolicy
metadata:
  name: rocketmq-ladder
spec:
  strategy: Steps
  maxAttempts: 17 # the first delivery counts
  steps: [10s, 30s, 1m, 2m, 3m, 4m, 5m, 6m, 7m, 8m, 9m, 10m, 20m, 30m, 1h, 2h]
