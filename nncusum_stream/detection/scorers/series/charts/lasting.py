"""What the lasting scorers share: a quick and a slow chart against the fixed reference.

A real stream always differs a little from its reference, so being sure of a difference is not
enough. A limit is the wider of a quantile in theory and the reference's own peak carried out to
the ARL, and then wider again for a feature that wanders. It is never narrower than the values' own
variance and correlation imply, however calm the reference's running means happened to be.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array, kernel, most, singles
from nncusum_stream.detection.numerics.robust import means, quantiles
from nncusum_stream.detection.scorers.series.charts import limits
from nncusum_stream.detection.scorers.series.charts.ewma import Chart, advance

_SLOWER = 8  # by judgement: the slow chart's memory, in the quick one's
_MEMORIES_NEEDED = 8  # by judgement: in the reference, or there is no slow chart

WANDER = 15
"""Chosen on the series: a feature may go this many times as far as it wandered in the reference."""

_LARGEST_INPUT = 1.5
"""In limits. Chosen on the rates: a value then has to stay out for a whole memory, and one shock
does not, however large."""

_LEAST_LIMIT = 1e-3  # by judgement: for a feature that never moved
_USUAL = 0.9995  # by judgement: values up to this quantile are never cut off
_GROSS = 1.3  # by judgement: of the quick chart's limit. The slow one then has nothing to add


class Slack(NamedTuple):
    """A limit is multiplied by the margin, and then the allowance is added."""

    margin: Array | float = 1.0
    allowance: Array | float = 0.0


_NO_SLACK = Slack()


@dataclass
class ChartsState:
    quick: Array
    slow: Array


@dataclass(frozen=True)
class LastingCharts:
    quick: Chart
    slow: Chart

    @classmethod
    def fit(
        cls,
        values: Array,
        memory: Array,
        chance: Array,
        watched: Array | bool = True,
        slack: Slack = _NO_SLACK,
    ) -> Self:
        """`values` is the reference's channel, and `memory` the quick chart's, in readings."""
        centre, wander = means(values), WANDER * limits.wander(values)
        slack = slack._replace(allowance=np.maximum(slack.allowance, wander))
        moments = limits.Moments.of(values)
        long_enough = moments.readings >= _MEMORIES_NEEDED * _SLOWER * memory
        quick = _fit(values, centre, moments, memory, chance / 2, slack, watched)
        slow = _fit(
            values, centre, moments, _SLOWER * memory, chance / 2, slack, watched & long_enough
        )
        return cls(quick, slow)

    @property
    def narrowest(self) -> Array:
        """Per feature, the least distance from the centre that either chart ever reports."""
        sides = self.quick.below, self.quick.above, self.slow.below, self.slow.above
        return np.asarray(1 / np.max(sides, 0))

    def start(self) -> ChartsState:
        return ChartsState(self.quick.start(), self.slow.start())

    def run(self, state: ChartsState, values: Array) -> Array:
        """(rows, features): the farther of the two charts, as a ratio to its limit."""
        return _run(self.quick, self.slow, state.quick, state.slow, values)


def _fit(
    values: Array,
    centre: Array,
    moments: limits.Moments,
    memory: Array,
    chance: Array,
    slack: Slack,
    watched: Array | bool,
) -> Chart:
    chart = Chart.around(centre, memory)
    running = chart.on_reference(values)
    in_theory = limits.student_limits(running, memory, chance)
    implied = limits.implied_limit(moments, memory, chance)
    growth = limits.normal_growth(values, chance * np.sqrt(memory))
    sides, cut_offs = [], []
    for sign, theory in zip((-1, 1), in_theory, strict=True):
        peak = limits.part_peaks(sign * running)[-1]
        measured = slack.margin * np.maximum(theory, growth * peak)
        limit = np.maximum(np.maximum(measured, implied) + slack.allowance, _LEAST_LIMIT)
        usual = np.nan_to_num(quantiles(sign * (values - chart.centre), _USUAL))
        sides.append(np.where(watched, limit, np.inf))
        cut_offs.append(singles(sign * np.maximum(_LARGEST_INPUT * limit, usual)))
    return chart.with_limits(*sides)._replace(lowest=cut_offs[0], highest=cut_offs[1])


@kernel
def _run(quick: Chart, slow: Chart, quick_means: Array, slow_means: Array, values: Array) -> Array:
    ratios, ceiling = np.empty_like(values), np.float32(_LARGEST_INPUT)
    for i in range(len(values)):
        for j in range(len(quick_means)):
            quick_mean, quick_ratio = advance(quick, j, quick_means[j], values[i, j])
            slow_mean, slow_ratio = advance(slow, j, slow_means[j], values[i, j])
            quick_ratio, slow_ratio = abs(quick_ratio), abs(slow_ratio)
            # Neither goes far beyond its limit, so that both are soon back after a gross change.
            quick_means[j] = quick_mean * (ceiling / most(quick_ratio, ceiling))
            slow_mean *= ceiling / most(slow_ratio, ceiling)
            slow_means[j] = np.float32(0) if quick_ratio > _GROSS else slow_mean
            ratios[i, j] = most(quick_ratio, slow_ratio)
    return ratios
