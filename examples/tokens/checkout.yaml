# A token for the topic and the group of examples/quickstart. The operator writes ROWMQ_URL and
# ROWMQ_TOKEN to the Secret, which a container takes with:
#
#   envFrom:
#     - secretRef: {name: checkout-rowmq}
apiVersion: rowmq.io/v1alpha1
kind: AccessToken
metadata:
  name: checkout
spec:
  publish: [orders]
  consume: [billing]
  secretName: checkout-rowmq
