"""The default method on rows that depend on their past.

Every limit comes from stretches of the reference that the forecast was not fitted to.
"""

from typing import Self

import numpy as np

from nncusum_stream.detection.alarms.onset import Cause, length_of_shift, locate
from nncusum_stream.detection.methods.ensemble import Ensemble
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.detection.numerics.sampling import derive_seed
from nncusum_stream.detection.preprocessing.notes import listed
from nncusum_stream.detection.scorers.interface import Task
from nncusum_stream.detection.scorers.series.bands import Bands
from nncusum_stream.detection.scorers.series.error_network import ErrorNetwork
from nncusum_stream.detection.scorers.series.forecast import JUMP, Forecast
from nncusum_stream.detection.scorers.series.hotelling import Hotelling
from nncusum_stream.detection.scorers.series.reference import WANDER, Reference

_FITTING = 4  # any number that keeps this seed apart


class Series(Ensemble):
    name = "series"
    INPUTS = Forecast
    SCORERS = (
        Bands,
        Hotelling,
        ErrorNetwork,
    )

    @classmethod
    def fit(cls, task: Task) -> Self:
        reference = Reference.of(task, np.random.default_rng(derive_seed(task.seed, _FITTING)))
        sizes = reference.effective_size
        if slow := [task.names[j] for j in np.flatnonzero(sizes < WANDER / 2)]:
            task.warn(
                "slow beside the reference's length, so only large changes are seen; at least"
                f" {int(len(task.rows) * WANDER / sizes.min()):,} rows would do better:"
                f" {listed(slow)}"
            )
        return cls.with_own_limits(reference.forecast, reference)

    def explain(self, recent: Array, run_length: int) -> Cause:
        """By the bands, which know how far each feature may roam, or else by the other two."""
        bands, hotelling, network = self.scorers
        rows = self.inputs.prepare(self.inputs.start(), recent, 0, 0)
        if run_length > 1:
            whitened = rows.whitened * network.steady
            return locate(whitened, whitened, run_length)
        width, means = len(network.steady), bands.final_means(rows)
        reach = np.maximum(means * bands.edges.above, -means * bands.edges.below)
        memory, channel = np.unravel_index(reach.argmax(), reach.shape)
        length = 2
        if channel // width != JUMP or channel == 4 * width:
            series = rows.values[-(4 * 4**memory + 100) :, channel] - bands.edges.centre[channel]
            length = length_of_shift(series * np.sign(means[memory, channel]))
            length += int(channel < width)  # the median is a row late
        each = reach[:, :-1].reshape(-1, width).max(0).astype(float)
        if each.max() > 0.8:
            return Cause(length, each**4 * (each > each.max() / 2))
        return hotelling.explain(rows) or locate(rows.whitened, rows.whitened, length)
