apiVersion: rowmq.io/v1alpha1
kind: Topic
metadata:
  name: mail
spec:
  description: Mails to send
---
apiVersion: rowmq.io/v1alpha1
kind: ConsumerGroup
metadata:
  name: mailers
spec:
  subscriptions:
    - topic: mail
  mode: Parallel
  # What the mail server takes, from all workers together.
  rateLimit: {messages: 50, per: 1s}
