"""Running means of a reference, and how high they get."""

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array, kernel


@kernel
def running_mean(values: Array, memory: float) -> Array:
    out, mean = np.empty_like(values), np.zeros(values.shape[1], np.float32)
    for i in range(len(values)):
        for c in range(len(mean)):
            out[i, c] = mean[c] = mean[c] + (values[i, c] - mean[c]) / np.float32(memory)
    return out


def usual_peak(values: Array, arl: float) -> Array:
    """Each column's peak, grown as a normal tail would between its length and `arl` rows.

    A long reference forgoes the worst of twenty parts, which may hold an incident.
    """
    parts = min(20, max(len(values) // 100, 1))
    peaks = np.array([part.max(0) for part in np.array_split(values, parts)])
    period = len(values) / max(1, parts / 10)
    growth = np.sqrt(np.log(max(arl, period)) / np.log(period))
    return np.asarray(growth * np.quantile(peaks, 0.9, 0, method="higher"))
