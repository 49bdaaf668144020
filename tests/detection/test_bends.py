"""A break in a nonlinear relation is soon detected, and other references pay nothing for it."""

import subprocess
import sys
from functools import cache

import numpy as np
import pytest

from nncusum_stream import calibrate
from tests.detection.helpers import autoregressive, changes, is_the_same_in_pieces, normal

CURVES = {
    "parabola": lambda a, b: 0.7 * a**2,
    "wave": lambda a, b: np.sin(3 * a),
    "product": lambda a, b: a * b,
    "power curve": lambda a, b: np.clip(1 + a / 2, 0, 1.4) ** 3,
}


def series(count, width, seed):
    return autoregressive(count, width, seed, 0.8)


def related(source, curve, count, seed):
    rows = source(count, 5, seed)
    rows[:, 2] = CURVES[curve](rows[:, 0], rows[:, 1]) + 0.1 * rows[:, 2]
    return rows


@cache
def profile(source, curve):
    return calibrate(related(source, curve, 6000, 0))


@pytest.mark.parametrize(
    ("source", "curve"),
    [(normal, "wave"), (normal, "product"), (series, "parabola"), (series, "power curve")],
)
def test_a_break_is_caught_in_tens_of_rows_and_names_the_related_features(source, curve):
    rows = related(source, curve, 10_500, 1)
    rows[10_000:, 2] = rows[:500, 2]
    [event] = changes(profile(source, curve), rows)
    assert 10_000 <= event.index < 10_100 and event.triggered_by == "bends"
    members = {"0", "1", "2"} if curve == "product" else {"0", "2"}
    assert {feature.name for feature in event.features} == members
    assert is_the_same_in_pieces(profile(source, curve), rows[9000:])


@pytest.mark.parametrize(("source", "curve"), [(normal, "wave"), (series, "parabola")])
def test_gaps_that_the_reference_never_had_break_no_curve(source, curve, rng):
    rows = related(source, curve, 10_000, 2)
    rows[rng.random(rows.shape) < 0.05] = np.nan
    assert changes(profile(source, curve), rows) == []


def test_a_reference_with_only_linear_relations_does_not_even_load_torch():
    code = """
import sys, numpy as np
from nncusum_stream import calibrate
rows = np.random.default_rng(0).normal(size=(4000, 6))
rows += rows[:, :1]
for reference in np.exp(rows), rows + np.roll(rows, 1, 0):
    calibrate(reference)
sys.exit("torch" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-W", "ignore", "-c", code]).returncode == 0
