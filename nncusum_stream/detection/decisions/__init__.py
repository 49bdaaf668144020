"""This package holds a detector's state, and the steps from a threshold crossing to an event."""
