apiVersion: rowmq.io/v1alpha1
kind: Topic
metadata:
  name: orders
spec:
  mirror:
    remote: eu
