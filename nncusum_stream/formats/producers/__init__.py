"""These modules decode what Telegraf, Prometheus, OpenTelemetry and others put on topics."""
