"""From readings, which come one or a few at a time, to rows."""
