"""Columns that are linear functions of others."""

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array

# All by judgement.
_MOST_ROWS = 4000
_FEWEST_UNTIED_VALUES = 10  # two rarer values may coincide by chance
_INFLATION = 1e5  # the variance inflation factor above which a column is collinear
_RIDGE = 1e-9


def find_collinear(rows: Array) -> Array:
    """Which of the standardised columns they are, plain duplicates aside."""
    _, distinct = np.unique([hash(column.tobytes()) for column in rows.T], return_index=True)
    sample = rows[np.isfinite(rows).all(1)][:_MOST_ROWS, distinct].astype(np.float64)
    if not 1 < len(distinct) < len(sample) / 2:
        return np.zeros(0, int)
    varied = (sample != np.median(sample, 0)).sum(0) > _FEWEST_UNTIED_VALUES
    sample = sample[:, varied] - sample[:, varied].mean(0)
    sample /= sample.std(0)
    precision = np.linalg.inv(sample.T @ sample / len(sample) + _RIDGE * np.eye(varied.sum()))
    return np.asarray(np.sort(distinct[varied][np.diag(precision) > _INFLATION]))
