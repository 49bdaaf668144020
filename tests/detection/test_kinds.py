"""Columns as they really come: each is recognised, quiet while normal, and still watched."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest

from nncusum_stream import calibrate
from tests.detection.helpers import (
    autoregressive,
    changes,
    is_the_same_in_pieces,
    normal,
    one_lasting_change,
    story,
)

REFERENCE, FAULT, END = 3000, 7000, 8000


class KindCase(NamedTuple):
    word: str  # in `Profile.kinds`
    column: Callable  # of standard noise, flags for the faulty rows, and a generator
    within: int  # rows from the fault to its alarm


def with_code(code):
    return lambda z, fault, rng: np.where(rng.random(END) < 0.04, code, 20 + z + 5 * fault)


def held(z):
    return z[::12].repeat(12)[:END]


def status(z, fault, rng):
    usual = rng.choice([0, 10, 11, 40], END, p=[0.7, 0.1, 0.1, 0.1])
    return np.where(fault & (rng.random(END) < 0.1), 12, usual)


KINDS = {
    "-9999": KindCase("no-data (-9999)", with_code(-9999), 40),
    "65535": KindCase("no-data (65535)", with_code(65535), 40),
    "degrees": KindCase("angle", lambda z, fault, _: (355 + 12 * (z + 6 * fault)) % 360, 40),
    "radians": KindCase("angle", lambda z, fault, _: np.angle(-np.exp(0.2j * (z + 6 * fault))), 40),
    "wraps": KindCase(
        "counter", lambda z, fault, _: np.cumsum(2000 + 100 * z - 900 * fault) % 2**16, 30
    ),
    "held": KindCase("held", lambda z, fault, _: held(z) + 6 * fault, 130),
    "held, and freezes": KindCase("held", lambda z, fault, _: np.where(fault, 0.1, held(z)), 100),
    "codes": KindCase("code", status, 200),
    "sparse": KindCase(
        "sparse", lambda z, fault, rng: np.where(rng.random(END) < 0.1, z + 6 * fault, np.nan), 200
    ),
    "turns largely empty": KindCase(
        "gaps", lambda z, fault, rng: np.where(rng.random(END) < 0.05 + 0.7 * fault, np.nan, z), 200
    ),
}


def table(kind, rng):
    rows = autoregressive(END, 2, coefficient=0.5)
    rows[:, 1] = kind.column(rows[:, 1], np.arange(END) >= FAULT, rng)
    return rows[:REFERENCE], rows[REFERENCE:]


@pytest.mark.parametrize("name", KINDS)
def test_a_kind_is_reported_and_its_fault_is_one_lasting_change(name, rng):
    reference, rows = table(KINDS[name], rng)
    profile = calibrate(reference)
    assert KINDS[name].word in profile.kinds["1"] and profile.kinds["0"] == "dependent"
    one_lasting_change(profile, rows, "1", FAULT - REFERENCE, KINDS[name].within)
    assert is_the_same_in_pieces(profile, rows)


def test_a_long_tail_that_ends_near_360_is_no_angle(rng):
    values = np.minimum(1 + rng.pareto(2.5, 3000), 50)
    values[[700, 2100]] = 335, 341
    assert "angle" not in calibrate(values).kinds["0"]


def test_a_common_code_for_no_data_is_missing_though_the_reference_had_none():
    rows = normal(2000, seed=1)
    rows[500:510, 1] = -9999
    assert story(calibrate(normal(2000)), rows) == []
    assert changes(calibrate(normal(2000), kinds={"1": "plain"}), rows)[0].index < 510


def test_a_user_can_name_a_kind_that_calibration_would_not_find():
    hours = (23.8 + 0.5 * normal(4000, 1)) % 24
    hours[3500:] = (hours[3500:] + 2) % 24
    profile = calibrate(hours[:3000], names=["hour"], kinds={"hour": "angle:24"})
    event = one_lasting_change(profile, hours[3000:], "hour", 500, 15)
    assert event.features[0].moved == "up" and 1 < event.features[0].recent_level < 2.6


@pytest.mark.parametrize(
    ("kinds", "message"),
    [({"0": "round"}, "0 cannot be of the kind 'round'"), ({"x": "held"}, "x")],
)
def test_an_unknown_kind_or_feature_is_refused(kinds, message):
    with pytest.raises(ValueError, match=message):
        calibrate(normal(500), kinds=kinds)


@pytest.mark.parametrize("precisions", [(np.float64, np.float32), (np.float32, np.float64)])
def test_precision_makes_no_difference(precisions, rng):
    rows = np.column_stack([np.full(5000, 1.1), rng.choice([0.1, 0.35], 5000), normal(5000, 1)])
    reference, rows = map(np.ndarray.astype, np.split(rows, [2000]), precisions)
    assert story(calibrate(reference), rows) == []


@pytest.mark.parametrize("seed", range(2))
def test_a_new_cluster_among_wide_embeddings_is_one_lasting_change(seed):
    rng = np.random.default_rng(seed)
    clusters = rng.integers(8, size=4000)
    clusters[3000:][rng.random(1000) < 0.25] = 8
    vectors = rng.normal(size=(9, 256))[clusters] + 1.5 * rng.normal(size=(4000, 256))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    [(kind, index, _)] = story(calibrate(vectors[:2000]), vectors[2000:])
    assert kind == "change" and 1000 <= index < 1200


def test_a_field_that_is_nearly_always_missing_is_quiet_and_watched(rng):
    rows = normal(30_000, 3)
    rows[28_000:, 2] += 6
    rows[rng.random(len(rows)) < 0.95, 2] = np.nan
    one_lasting_change(calibrate(rows[:5000]), rows[5000:], "2", 23_000, 400)


def test_related_features_that_are_mostly_missing_raise_one_alarm(rng):
    rows = normal(9000, 1, 1) + 0.3 * normal(9000, 4)
    rows[6000:, 2] -= 2
    rows[rng.random(rows.shape) < 0.65] = np.nan
    one_lasting_change(calibrate(rows[:3000]), rows[3000:], "2", 3000, 150)
