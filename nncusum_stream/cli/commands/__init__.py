"""One file for each command, named for it, with a `run` that takes its settings."""
