apiVersion: rowmq.io/v1alpha1
kind: Topic
metadata:
  name: order-deadlines
spec:
  description: Orders, each delayed until it must be paid
---
apiVersion: rowmq.io/v1alpha1
kind: ConsumerGroup
metadata:
  name: cancellers
spec:
  subscriptions:
    - topic: order-deadlines
