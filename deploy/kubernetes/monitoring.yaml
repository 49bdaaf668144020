# Needs the Prometheus Operator. /metrics is behind the page's token, which it reads from the secret.
# The job is named after the service, as deploy/alerts.yml assumes.
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: nncusum
spec:
  selector:
    matchLabels: {app: nncusum}
  endpoints:
    - port: web
      path: /metrics
      authorization:
        type: Bearer
        credentials: {name: nncusum, key: web-token}
