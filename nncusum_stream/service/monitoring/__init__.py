"""What operators see: the status of a pipeline, the live page, metrics and probes."""
