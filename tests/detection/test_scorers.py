"""The lists of scorers, and adding to one as CONTRIBUTING.md says."""

import re
import sys
from types import ModuleType

import numpy as np
import pytest

from nncusum_stream import Profile, calibrate
from nncusum_stream.detection.methods import _ENSEMBLES, ensemble_named
from nncusum_stream.detection.methods.independent import Independent
from tests.detection.helpers import changes, normal, profile_of
from tests.services.support.rig import ROOT


@pytest.mark.parametrize("ensemble", _ENSEMBLES)
def test_each_scorer_is_in_the_manual_and_has_an_example(ensemble):
    for scorer in ensemble_named(ensemble).SCORERS:
        assert f"| `{scorer.name}` |" in (ROOT / "docs/method.md").read_text()
        can_be_calibrated = hasattr(scorer, "fit")  # unlike those of format 1
        assert ">>>" in sys.modules[scorer.__module__].__doc__ or not can_be_calibrated


def test_the_scorer_of_the_guide_for_contributors_works(monkeypatch):
    earlier = profile_of().to_bytes()
    [code] = re.findall(r"```python\n(.*?)```", (ROOT / "CONTRIBUTING.md").read_text(), re.S)
    monkeypatch.setitem(sys.modules, "repeats", module := ModuleType("repeats"))
    exec(code, vars(module))
    monkeypatch.setattr(Independent, "SCORERS", (*Independent.SCORERS, module.Repeats))

    profile = Profile.from_bytes(calibrate(normal(3000)).to_bytes())
    rows = np.vstack([normal(5000, seed=1), normal(50, seed=2).repeat(2, 0)])
    [event] = changes(profile, rows)
    assert event.triggered_by == "repeats" and 5000 < event.index < 5020
    (detector := profile.detector()).update(rows[:5003])
    assert profile.restore(detector.to_bytes()).update(rows[5003:]) == [event]
    assert "repeats" not in [e.triggered_by for e in changes(Profile.from_bytes(earlier), rows)]
