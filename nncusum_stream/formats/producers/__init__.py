"""What Telegraf, Prometheus, OpenTelemetry and other programs put on topics."""
