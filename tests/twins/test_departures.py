"""These kernels only decide, so a table of ratios and verdicts stands in for a twin."""

import numpy as np
import pytest
from numba.extending import is_jitted

from nncusum_stream.detection.alarms import departures
from tests.twins.registry import twin_of

ROWS = 3000
LEVEL, SPREAD, STEP = range(3)


def verdicts(moves, level=0.0, anchor=0.0, family=(0, 1)):
    """`moves` are (scorer, feature, first row, end, ratio). The rows of news, and the last away."""
    ratios = np.zeros((3, ROWS, 2), np.float32)
    for scorer, feature, first, end, ratio in moves:
        ratios[scorer, first:end, feature] = ratio
    features = departures.Features(np.array(family), np.zeros(2), np.ones(2), np.full(2, -1))
    quick, contexts = np.full((ROWS, 2), level, np.float32), np.empty((ROWS, 0), np.int16)
    state, layers = (
        departures.DeparturesState.start(2, 2),
        departures.Ratios(*np.split(ratios, [2])),
    )
    found = departures.judge(
        features, state, layers, quick, np.full_like(quick, anchor), contexts, 0
    )
    news, away = (np.flatnonzero((each > 1).any(1)) for each in found[:2])
    return news.tolist(), away[-1]


AWAY = LEVEL, 0, 100, ROWS, 1.5
CASES = {
    "a quarter as long in calm": ([(LEVEL, 0, 100, 301, 1.5)], [100], 350),
    "not yet well back": ([(LEVEL, 0, 100, 200, 1.5), (LEVEL, 0, 200, 1000, 0.6)], [100], 1099),
    "a faint one waits longer": ([(LEVEL, 0, 100, 110, 1.1)], [100], 359),
    "a step while away": ([AWAY, (STEP, 0, 900, 901, 2)], [100, 900], ROWS - 1),
    "a step that builds up while away": (
        [AWAY, (STEP, 0, 900, 901, 0.6), (STEP, 0, 901, 902, 0.9), (STEP, 0, 902, 903, 1.1)],
        [100, 902],
        ROWS - 1,
    ),
    "a step that catches up": ([AWAY, (STEP, 0, 110, 111, 2)], [100], ROWS - 1),
    "a habit": ([AWAY, (STEP, 0, 900, 901, 2), (STEP, 0, 920, 921, 2)], [100, 900], ROWS - 1),
    "the way back": ([(STEP, 0, 100, 101, 2), AWAY, (STEP, 0, 900, 901, -2)], [100], ROWS - 1),
    "another feature, soon": ([AWAY, (LEVEL, 1, 300, ROWS, 1.5)], [100], ROWS - 1),
    "another feature, later": ([AWAY, (LEVEL, 1, 900, ROWS, 1.5)], [100, 900], ROWS - 1),
    "another scorer, abruptly": ([AWAY, (SPREAD, 0, 900, ROWS, 1.5)], [100, 900], ROWS - 1),
    "another scorer, slowly": (
        [AWAY, (SPREAD, 0, 700, 900, 0.8), (SPREAD, 0, 900, ROWS, 1.5)],
        [100],
        ROWS - 1,
    ),
}


@twin_of(*filter(is_jitted, vars(departures).values()))
@pytest.mark.parametrize("name", CASES)
def test_news_and_recovery(name):
    moves, *expected = CASES[name]
    assert [*verdicts(moves)] == expected


def test_a_feature_that_is_far_away_must_move_farther():
    moves = [AWAY, (STEP, 0, 900, 901, 1.5), (STEP, 0, 2000, 2001, 2.5)]
    assert verdicts(moves, level=50, anchor=50)[0] == [100, 2000]


def test_a_relative_that_follows_is_no_news():
    assert verdicts([AWAY, (LEVEL, 1, 900, ROWS, 1.5)], family=(0, 0))[0] == [100]


def test_a_stepped_level_inside_the_lasting_limits_has_not_recovered():
    assert verdicts([(STEP, 0, 100, 101, 2)], level=3)[1] == ROWS - 1
    assert verdicts([(STEP, 0, 100, 101, 2)], level=1)[1] == 116
