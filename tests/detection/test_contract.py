"""These tests hold every method to the same contract."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from nncusum_stream import Profile, calibrate
from nncusum_stream.detection.methods import METHODS
from tests.detection.helpers import autoregressive, changes, normal
from tests.services.support.rig import ROOT

ARL = 2000
SMALL = {"window": 40, "hidden": 8, "minibatch": 40, "burn_in": 1000, "learning_rate": 0.01}


def own_network(width):
    return torch.nn.Sequential(
        torch.nn.Linear(width, 8), torch.nn.Tanh(), torch.nn.Dropout(), torch.nn.Linear(8, 1)
    )


CASES = {
    **{name: {"method": name} for name in METHODS},
    "paper, squared": {"method": "paper", "loss": "squared", "split": 0.3, "train_every": 2},
    "paper, mmd": {"method": "paper", "loss": "mmd"},
    "own network": {"network": own_network},
    "dependent": {},
    "tolerance": {"tolerance": 0.5, "ignore": ["0:down"]},
}


@pytest.fixture(
    scope="module", params=[pytest.param(n, marks=pytest.mark.xdist_group(n)) for n in CASES]
)
def case(request):
    """Return a profile, rows with one fault, and a detector's events and state after them."""
    options = CASES[request.param]
    if options.get("method") in ("paper", "onnc", "onnr"):
        options = SMALL | options
    source = autoregressive if request.param == "dependent" else normal
    profile = calibrate(source(4000, 3), ARL, **options)
    rows = source(900, 3, seed=1)
    rows[303:503, 1] += 8
    rows[np.random.default_rng(0).random(rows.shape) < 0.01] = np.nan
    detector = profile.detector(5)
    events = detector.update(rows)
    return SimpleNamespace(
        profile=profile,
        rows=rows,
        events=events,
        state=detector.to_bytes(),
        source=source,
        network=options.get("network"),
    )


def test_a_change_is_raised_explained_and_recovered_from(case):
    change, recovery = [event for event in case.events if event.index >= 303][:2]
    assert (change.kind, recovery.kind) == ("change", "recovery")
    assert change.index < 503 < recovery.index < 900
    assert abs(change.change_index - 303) <= 5
    assert change.statistic > change.threshold == case.profile.threshold
    assert f"| `{change.triggered_by}` |" in (ROOT / "docs/method.md").read_text()
    assert recovery.triggered_by is None
    assert (change.features[0].name, change.features[0].moved) == ("1", "up")


@settings(max_examples=12)
@given(st.lists(st.integers(0, 900), max_size=8), st.booleans())
def test_neither_chunking_nor_restoring_changes_an_event_or_the_state(case, cuts, restore):
    profile, rows = case.profile, case.rows
    detector, events = profile.detector(5), []
    for part in np.split(rows, sorted(cuts)):
        events += detector.update(part)
        detector = profile.restore(detector.to_bytes()) if restore else detector
    assert (events, detector.to_bytes()) == (case.events, case.state)


def test_restoring_at_every_row_into_a_reloaded_profile_changes_nothing(case):
    profile, rows = case.profile, case.rows
    reloaded = Profile.from_bytes(profile.to_bytes(), network=case.network)
    detector, events = profile.detector(5), []
    for row in rows:
        events += detector.update(row)
        detector = reloaded.restore(detector.to_bytes())
    assert (events, detector.to_bytes()) == (case.events, case.state)


def test_false_alarms_are_no_more_frequent_than_asked(case):
    assert len(changes(case.profile, case.source(15 * ARL, 3, seed=2))) <= 15 / 0.7


def test_extreme_values_give_finite_statistics_and_leave_the_profile_unchanged(case):
    profile, before = case.profile, case.profile.to_bytes()
    wild = np.tile([[np.inf, -1e308, np.nan], [0, 1e300, 1]], (60, 1))
    assert np.isfinite([event.statistic for event in changes(profile, wild)] or np.nan).all()
    assert profile.to_bytes() == before
    assert profile.detector(5).update(case.rows) == case.events
