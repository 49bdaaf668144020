"""General numerical tools, which know nothing of streams or alarms."""
