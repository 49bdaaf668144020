"""This package has what operators see: a pipeline's status, the live page, metrics and probes."""
