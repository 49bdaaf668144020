"""This package is the `nncusum-stream` command: its flags, its subcommands and their output."""
