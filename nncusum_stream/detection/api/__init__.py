"""The public library: `calibrate`, `Profile`, `Detector` and `Scan`."""
