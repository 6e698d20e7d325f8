apiVersion: rowmq.io/v1alpha1
kind: Topic
metadata:
  name: orders
spec:
  # The topic's owners hear of the dead letters of every group.
  alerts:
    email: [shop@example.com]
---
apiVersion: rowmq.io/v1alpha1
kind: ConsumerGroup
metadata:
  name: billing
spec:
  subscriptions:
    - topic: orders
  mode: Ordered
  alerts:
    channels: [ops]
    backlogAbove: 10000
    backlogAge: 10m
    blockedFor: 5m
    noConsumerFor: 2m
    remindEvery: 1h
