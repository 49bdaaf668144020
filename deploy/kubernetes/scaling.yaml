# Needs KEDA. It never runs more workers than there are partitions.
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: nncusum
spec:
  scaleTargetRef: {name: nncusum}
  minReplicaCount: 1
  maxReplicaCount: 16
  triggers:
    - type: kafka
      authenticationRef: {name: nncusum}
      metadata:
        bootstrapServers: kafka:9093
        consumerGroup: nncusum
        topic: nncusum.observations
        # Offsets are committed at checkpoints, so a healthy worker shows up to 5 s of lag.
        lagThreshold: "200000"
        excludePersistentLag: "true"  # as while waiting for a reference
        offsetResetPolicy: earliest
        sasl: scram_sha512
        tls: enable
---
apiVersion: keda.sh/v1alpha1
kind: TriggerAuthentication
metadata:
  name: nncusum
spec:
  configMapTargetRef:
    - {parameter: username, name: nncusum, key: NNCUSUM_SASL_USERNAME}
  secretTargetRef:
    - {parameter: password, name: nncusum, key: sasl-password}
