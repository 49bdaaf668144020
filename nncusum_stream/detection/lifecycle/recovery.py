"""The two tests of whether an episode is over. Each gives a progress, and it is over at 1.

A feature whose level has shifted has a CUSUM in reverse: the log-likelihood ratio of "as expected"
against "as during the fault". Any other episode is a series of crossings, since a CUSUM starts
again after each. It is over when they pause for much longer than they ever have.
"""

from typing import NamedTuple

import numpy as np

from nncusum_stream.detection.numerics.arrays import Array, kernel

SHORTEST_PAUSE = 30  # rows. By judgement
_LONGEST_PAUSE = 3000
_USUAL_GAPS = 3  # in a pause
_GAPS_WHILE_UNSURE = 4  # more, divided by the number of gaps that the usual one rests on
_LONGEST_GAPS = 2.5
_GAP_SPREADS = 10  # derived: an exponential gap is this far above its mean once in 60,000
_FIRST_GAPS = 2  # until there are more, gaps are taken to be exponential
_ENOUGH_GAPS = 10  # to tell the usual one without the run that led to the first crossing

_LOG_ODDS = 10.0  # of "as expected", that end a shift: one mistake in 20,000 correlation times
_SHARE_OF_FAULT = 1 / 8  # of its duration, a return must last at least. By judgement
_RETURN_ROWS = 24, 60  # the least and the most for that
_USUAL_SPREAD = 1.25  # standard deviations, which a few dozen normal rows seldom exceed
_LARGEST_SHIFT = 6.0  # standard deviations. Half of it is the usual control limit
_LONGEST_CORRELATION = 12.0  # readings. Chosen on the series
_TELLING = 4.0  # standard deviations between the two hypotheses, from which a row counts in full


class Shift(NamedTuple):
    """A feature's level during a fault. All but the last two are in its standard deviations."""

    size: float  # from the nearest normal level. 0 if the fault is no shift
    earlier: float  # its residual before the fault. All from 0 to there counts as normal
    value: float  # its mean standardised value
    expected: float  # what was expected of that at the crossing, which tells its operating state


NO_SHIFT = Shift(0.0, 0.0, 0.0, 0.0)


def shift_of(
    residuals: Array, values: Array, expected: float, earlier: float, least: float
) -> Shift:
    """From a feature's rows since the onset, if their mean is at least `least`.

    Rows that are more spread out than usual must also have a mean above their spread.
    """
    present = np.isfinite(residuals)
    if not present.any():
        return NO_SHIFT
    mean = float(residuals[present].mean(dtype=float))
    size = mean - float(np.clip(mean, min(earlier, 0), max(earlier, 0)))
    if abs(size) < least or residuals[present].std(dtype=float) > max(abs(size), _USUAL_SPREAD):
        return NO_SHIFT
    return Shift(size, earlier, float(values[present].mean(dtype=float)), expected)


@kernel
def evidence_of_return(
    shift: Array, residual: float, expected: float, spread: float, time: float, duration: int
) -> float:
    """One row's increment of the reverse CUSUM. `time` is the feature's correlation time, and
    `duration` the rows for which the fault showed.

    Where the fault's values are what is expected anyway, as when stopped traffic meets the night,
    a row gives no evidence of a return.
    """
    size, earlier, value = min(abs(shift[0]), _LARGEST_SHIFT), shift[1], shift[2]
    beyond = residual - min(max(residual, min(earlier, 0.0)), max(earlier, 0.0))
    against_fault = size * (size / 2 - beyond * np.sign(shift[0]))
    within_limits = _LARGEST_SHIFT * (_LARGEST_SHIFT / 2 - abs(beyond))
    evidence = min(against_fault, within_limits) / (min(time, _LONGEST_CORRELATION) * _LOG_ODDS)
    if within_limits < 0:
        return float(evidence)
    weight = min(abs(value - expected) / (spread * min(size, _TELLING)), 1.0) ** 2
    fewest_rows = min(max(_SHARE_OF_FAULT * duration, _RETURN_ROWS[0]), _RETURN_ROWS[1])
    return float(weight * min(max(evidence, -1 / fewest_rows), 1 / fewest_rows))


@kernel
def pause_needed(gaps: Array, first_run: float, is_alarm: bool) -> float:
    """The rows without a crossing that end an episode.

    `gaps` are the count, sum, sum of squares and maximum of the gaps between its crossings. The
    run that led to the first crossing stands in for a gap until there are enough.
    """
    count, total, squares, longest = gaps
    if count == longest == 0 and not is_alarm:
        # This is most likely just the start or the end of another source's fault.
        return min(max(_LONGEST_GAPS * first_run, SHORTEST_PAUSE), _LONGEST_PAUSE)
    if count < _ENOUGH_GAPS:
        count, total, squares = count + 1, total + first_run, squares + first_run**2
    usual = total / count
    variance = (squares - total * usual + _FIRST_GAPS * usual**2) / (count + _FIRST_GAPS)
    pause = max(usual * (_USUAL_GAPS + _GAPS_WHILE_UNSURE / count), _LONGEST_GAPS * longest)
    pause = max(pause, usual + _GAP_SPREADS * np.sqrt(max(variance, 0.0)))
    return float(min(max(pause, SHORTEST_PAUSE), _LONGEST_PAUSE))
