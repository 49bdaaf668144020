"""Each module here is one subcommand, and has a function `run` that takes its settings."""
