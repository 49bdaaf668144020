"""The parts of a `Detector`: its state, and the steps from a crossing to an event."""
