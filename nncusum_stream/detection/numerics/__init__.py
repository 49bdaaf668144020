"""This package holds general numerical tools, which know nothing of streams or alarms."""
