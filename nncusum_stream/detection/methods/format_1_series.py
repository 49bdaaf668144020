"""The scorers that a dependent profile of format 1 has. New profiles use `series.py`."""

import numpy as np

from nncusum_stream.detection.alarms.onset import Alarm, Cause, length_of_shift, locate
from nncusum_stream.detection.methods.ensemble import Ensemble
from nncusum_stream.detection.scorers.format_1.bands import MEMORIES, Bands
from nncusum_stream.detection.scorers.format_1.forecast import JUMP, Forecast
from nncusum_stream.detection.scorers.format_1.hotelling import Hotelling
from nncusum_stream.detection.scorers.series.error_network import ErrorNetwork

_NEARLY_OUT = 0.8  # of a band


class Format1Series(Ensemble):
    name = "format-1-series"
    INPUTS = Forecast
    SCORERS = (Bands, Hotelling, ErrorNetwork)  # type: ignore[assignment]  # two have no `fit`

    def explain(self, alarm: Alarm) -> Cause:
        """By the bands, which know how far each feature may roam, or else by the other two."""
        bands, hotelling, network = self.scorers
        rows = self.inputs.prepare(self.inputs.start(), alarm.recent, 0, 0)
        if alarm.run_length > 1:
            cause: Cause = network.explain(rows, alarm.run_length)
            return cause
        width, means = len(network.steady), bands.final_means(rows)
        reach = np.maximum(means * bands.edges.above, -means * bands.edges.below)
        memory, channel = np.unravel_index(reach.argmax(), reach.shape)
        length = 2
        if channel // width != JUMP or channel == 4 * width:
            searched = 4 * int(MEMORIES[memory]) + 100
            series = rows.values[-searched:, channel] - bands.edges.centre[channel]
            length = length_of_shift(series * np.sign(means[memory, channel]))
            length += int(channel < width)  # the median is a row late
        each = reach[:, :-1].reshape(-1, width).max(0).astype(float)
        if each.max() > _NEARLY_OUT:
            return Cause(length, np.where(each > each.max() / 2, each**4, 0))
        return hotelling.explain(rows) or locate(rows.whitened, rows.whitened, length)
