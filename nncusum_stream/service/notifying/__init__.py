"""The `notify` command runs a relay for each destination, to forward the alarms topic there."""
