"""The fork server imports this once, to preload a worker's modules and the compiled detector."""

import gc

import numpy as np

import nncusum_stream.cli.commands.worker

_rows = np.random.default_rng(0).normal(size=(600, 4))
nncusum_stream.calibrate(_rows).detector().update(_rows + [0, 4, 0, 0])
gc.freeze()
