# Set the image and the addresses, make the secret, then: kubectl apply -f deploy/kubernetes
#
#   kubectl create secret generic nncusum --from-literal=sasl-password=... \
#     --from-literal=redis-password=... --from-literal=web-token=...
apiVersion: v1
kind: ConfigMap
metadata:
  name: nncusum
data:
  NNCUSUM_NAME: nncusum
  NNCUSUM_BROKER: kafka:9093
  # A worker needs a partition, so this is the most that KEDA can run. It applies when the first
  # worker creates the topic: add partitions to one that exists with kafka-topics --alter.
  NNCUSUM_PARTITIONS: "16"
  NNCUSUM_TLS: "true"
  NNCUSUM_SASL_MECHANISM: SCRAM-SHA-512
  NNCUSUM_SASL_USERNAME: nncusum
  NNCUSUM_SASL_PASSWORD_FILE: /secrets/sasl-password
  NNCUSUM_REDIS: rediss://nncusum@redis:6379
  NNCUSUM_REDIS_PASSWORD_FILE: /secrets/redis-password
  NNCUSUM_ARL: 30 days at 50/s
  NNCUSUM_WEB_HOST: 0.0.0.0
  NNCUSUM_WEB_PORT: "6066"
  NNCUSUM_WEB_TOKEN_FILE: /secrets/web-token
  NNCUSUM_LOG_FORMAT: json
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: nncusum
spec:
  selector:
    matchLabels: {app: nncusum}
  template:
    metadata:
      labels: {app: nncusum}
    spec:
      terminationGracePeriodSeconds: 30  # the worker checkpoints on SIGTERM
      automountServiceAccountToken: false
      # Or the service below would give the pod variables that begin with NNCUSUM_.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: worker
          image: nncusum-stream:0.3.0
          args: [worker]
          envFrom:
            - configMapRef: {name: nncusum}
          ports:
            - {name: web, containerPort: 6066}
          startupProbe:
            httpGet: {path: /healthz, port: web}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: web}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: web}
            timeoutSeconds: 5
          resources:
            requests: {cpu: "1", memory: 512Mi}
            limits: {cpu: "2", memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: secrets, mountPath: /secrets, readOnly: true}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - name: secrets
          secret: {secretName: nncusum, defaultMode: 288}
        - name: scratch
          emptyDir: {}
---
apiVersion: v1
kind: Service
metadata:
  name: nncusum
  labels: {app: nncusum}
spec:
  selector: {app: nncusum}
  publishNotReadyAddresses: true  # the page and the metrics matter most when a worker is not ready
  ports:
    - {name: web, port: 6066, targetPort: web}
