"""The `memory` scorer detects a change that the stream has had before, far sooner than at first.

While a change lasts, its rows are kept as a training set. A function g is then fitted to tell them
from the reference, and frozen. g is close to that change's log-likelihood ratio, so its CUSUM is
close to Page's, which is optimal when both distributions are known (Moustakides, 1986).

>>> import numpy as np
>>> from nncusum_stream import calibrate
>>> rng = np.random.default_rng(0)
>>> detector = calibrate(rng.normal(size=(5000, 20))).detector()
>>> rows = rng.normal(size=(4500, 20))
>>> rows[:2000, 3] += 0.7
>>> rows[4000:, 3] += 0.7
>>> first, _, second = detector.update(rows)
>>> second.triggered_by, second.resembles == first.index
('memory', True)
"""
