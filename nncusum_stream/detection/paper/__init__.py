"""This package holds NN-CUSUM as published, and the six methods that its paper compares it with."""
