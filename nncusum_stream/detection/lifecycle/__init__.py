"""This package sums increments into statistics, and decides when a change begins and ends."""
