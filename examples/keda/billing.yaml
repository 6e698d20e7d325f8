# KEDA scales the Deployment "billing" on the backlog of the quickstart's group "billing".
# Use this or the ConsumerGroup's own autoscaling, never both: they would undo each other.
apiVersion: rowmq.io/v1alpha1
kind: AccessToken
metadata:
  name: billing-scaler
spec:
  # A token that may consume as a group may read its stats.
  consume: [billing]
  secretName: billing-scaler
---
apiVersion: keda.sh/v1alpha1
kind: TriggerAuthentication
metadata:
  name: billing-scaler
spec:
  secretTargetRef:
    - parameter: token
      name: billing-scaler
      key: ROWMQ_TOKEN
---
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: billing
spec:
  scaleTargetRef:
    name: billing
  minReplicaCount: 0
  maxReplicaCount: 10
  pollingInterval: 10
  cooldownPeriod: 300
  triggers:
    - type: metrics-api
      metadata:
        # KEDA asks from its own namespace, so the host names the cluster's: here "messaging".
        url: http://rowmq.messaging.svc:7450/v1/groups/billing/stats
        # Ready, in-flight and retrying messages, so that no consumer leaves while work remains.
        valueLocation: backlog
        # Messages for each replica.
        targetValue: "100"
        authMode: bearer
      authenticationRef:
        name: billing-scaler
