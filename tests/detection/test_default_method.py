"""These tests cover the default method on independent rows."""

import numpy as np
import pytest
import torch

from nncusum_stream import calibrate
from tests.detection.helpers import changes, normal, only_change, profile_of

MOVES = {
    "up": (lambda x: x[:, 2] + 1, 100),
    "down": (lambda x: x[:, 2] - 1, 100),
    "wider": (lambda x: x[:, 2] * 2, 100),
    "narrower": (lambda x: x[:, 2] * 0.3, 150),
    "stuck": (lambda x: 0.3, 100),
}


def changed(move, width=5, seed=1, count=2000):
    rows = normal(count, width, seed)
    rows[500:, 2] = move(rows[500:])
    return rows


@pytest.mark.parametrize("moved", MOVES)
def test_a_lasting_change_raises_one_alarm_that_says_how_it_moved(moved):
    move, within = MOVES[moved]
    event = only_change(profile_of(), changed(move), 500, within)
    assert (event.features[0].name, event.features[0].moved) == ("2", moved)
    assert abs(event.change_index - 500) <= 20


@pytest.mark.parametrize(
    "move",
    [
        lambda x: 0.7 * x[:, 0] + 0.71 * x[:, 2],
        lambda x: np.sign(x[:, 2]) * np.abs(x[:, 0]),
        lambda x: np.sign(x[:, 0] * x[:, 1]) * np.abs(x[:, 2]),
    ],
    ids=["correlation", "same size", "parity"],
)
def test_a_new_relation_is_seen_though_each_feature_looks_the_same(move):
    only_change(profile_of(width=3), changed(move, 3), 500, 600)


def test_a_correlation_that_flips_is_seen_and_its_pair_named():
    def paired(rows, sign):
        return np.column_stack([rows[:, :4], sign * 0.8 * rows[:, 3] + 0.6 * rows[:, 4]])

    rows = np.vstack([paired(normal(500, seed=1), 1), paired(normal(500, seed=2), -1)])
    event = only_change(calibrate(paired(normal(3000), 1)), rows, 500, 40)
    assert {feature.name for feature in event.features[:2]} == {"3", "4"}


def test_counts_with_many_ties(rng):
    profile = calibrate(rng.poisson([0.3, 2, 40], (3000, 3)))
    rows = np.vstack([rng.poisson([0.3, 2, 40], (5000, 3)), rng.poisson([1.2, 2, 40], (500, 3))])
    assert only_change(profile, rows, 5000, 80).features[0].name == "0"


@pytest.mark.parametrize("width", [1, 2000])
def test_a_gross_change_alarms_within_a_few_rows_at_any_width(width):
    rows = normal(300, width, 1)
    rows[200:, -1] += 12
    event = only_change(profile_of(count=1000, width=width), rows, 200, 15)
    assert (event.features[0].name, event.change_index) == (str(width - 1), 200)


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e9, -1e13), (1, 1e9)])
def test_units_do_not_matter_and_explanations_use_them(scale, offset):
    profile = calibrate(normal(3000) * scale + offset, names=list("abcde"))
    event = only_change(profile, changed(lambda x: x[:, 2] + 3) * scale + offset, 500, 20)
    feature = event.features[0]
    assert feature.name == "c"
    assert (feature.recent_level - feature.reference_level) / scale == pytest.approx(3, abs=0.8)
    assert feature.reference_spread / scale == pytest.approx(1, abs=0.1)


def test_the_first_feature_is_right_in_95_percent_of_changes_among_correlated_features(rng):
    def source(count):
        return rng.normal(size=(count, 20)) + 0.8 * rng.normal(size=(count, 1))

    profile, right = calibrate(source(4000)), []
    for run in range(100):
        rows, feature = source(700), run % 20
        scale, shift = [(1, 1), (1, -3), (2, 0), (0.3, 0), (0, 0.5)][run // 20]
        rows[300:, feature] = scale * rows[300:, feature] + shift
        right.append(changes(profile, rows, run)[0].features[0].name == str(feature))
    assert np.mean(right) >= 0.95


def test_the_delay_does_not_grow_after_a_long_normal_run():
    profile, delays = profile_of(arl=1e9), []
    for age in (500, 150_000):
        detector = profile.detector()
        detector.update(normal(age, seed=3))
        shifted = (normal(300, seed=seed) + [0, 0, 1, 0, 0] for seed in range(20))
        runs = [profile.restore(detector.to_bytes()).update(rows)[0] for rows in shifted]
        delays.append(np.mean([event.index - age for event in runs]))
    assert delays[1] < 1.25 * delays[0]


@pytest.mark.parametrize("seed", range(8))
def test_the_rate_holds_from_400_rows(seed):
    def source(count):
        return np.exp(rng.normal(size=(count, 8)) + rng.normal(size=(count, 1)))

    rng = np.random.default_rng([400, 1, seed])
    assert len(changes(calibrate(source(400), 5000, seed), source(50_000))) <= 10 / 0.7


def test_a_return_is_a_prompt_recovery_and_the_next_change_is_seen():
    rows = normal(1600, seed=1)
    rows[300:700, 0] += 3
    rows[1000:, 1] -= 1.5
    events = profile_of().detector().update(rows)
    assert [event.kind for event in events] == ["change", "recovery", "change"]
    assert 700 < events[1].index < 760 and abs(events[1].change_index - 700) < 15
    assert events[2].index < 1050 and events[2].features[0].name == "1"
    assert events[2].change_index > 950


@pytest.mark.parametrize("first", [0.5, 3])
def test_a_second_change_on_top_of_the_first_is_seen(first):
    rows = normal(2500, seed=1)
    rows[300:, 0] += first
    rows[900:, 3] += 2
    _, second = changes(profile_of(), rows)
    assert 900 <= second.index < 1000 and second.features[0].name == "3"


def test_a_steady_ramp_is_one_change():
    only_change(profile_of(), changed(lambda x: x[:, 2] + np.arange(len(x)) / 200), 500, 250)


def test_an_adapting_detector_takes_the_new_state_as_normal_across_a_restore():
    profile, rows = profile_of(adapt=500), normal(3000, seed=1)
    rows[300:2500, 0] += 3
    whole = profile.detector()
    events = whole.update(rows)
    assert [(e.kind, e.features[0].moved) for e in events] == [("change", "up"), ("change", "down")]
    assert events[1].features[0].reference_level == pytest.approx(3, abs=0.2)
    detector, again = profile.detector(), []
    for part in np.split(rows, [555, 1234]):
        again += detector.update(part)
        detector = profile.restore(detector.to_bytes())
    assert (again, detector.to_bytes()) == (events, whole.to_bytes())


def test_a_users_network_is_what_learns():
    class Parity(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.weight = torch.nn.Parameter(torch.zeros(1))

        def forward(self, rows):
            return 3 * self.weight * rows.sign().prod(1)

    rows = normal(900, 8, seed=1)
    rows[500:, 0] *= np.sign(rows[500:]).prod(1)
    assert changes(profile_of(width=8), rows) == []
    only_change(calibrate(normal(3000, 8), network=Parity()), rows, 500, 200)
