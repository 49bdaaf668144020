"""Profiles and detectors as bytes, in this format and the earlier one."""
