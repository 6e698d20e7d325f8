apiVersion: rowmq.io/v1alpha1
kind: Topic
metadata:
  name: sale-orders
spec:
  description: The orders of a flash sale
  # One partition gives one order for all buyers.
  partitions: 1
---
apiVersion: rowmq.io/v1alpha1
kind: ConsumerGroup
metadata:
  name: tills
spec:
  subscriptions:
    - topic: sale-orders
  mode: Serial
