"""This package is the public library: `calibrate`, `Profile`, `Detector` and `Scan`."""
