"""Every scorer is documented, and a new one can be added as CONTRIBUTING.md says."""

import re
import sys
import tomllib
from types import ModuleType

import numpy as np
import pytest

from nncusum_stream import Profile, calibrate
from nncusum_stream.detection.methods import _ENSEMBLES, ensemble_named
from nncusum_stream.detection.methods.independent import IndependentEnsemble
from nncusum_stream.serde import schema
from tests.detection.helpers import changes, normal, profile_of
from tests.services.support.rig import ROOT


@pytest.mark.parametrize("ensemble", _ENSEMBLES)
def test_each_scorer_is_in_the_manual_and_has_an_example(ensemble):
    for scorer in ensemble_named(ensemble).SCORERS:
        assert f"| `{scorer.name}` |" in (ROOT / "docs/method.md").read_text()
        assert ">>>" in sys.modules[scorer.__module__].__doc__


def test_the_scorer_of_the_guide_for_contributors_works(monkeypatch):
    earlier = profile_of().to_bytes()
    guide, path = (ROOT / "CONTRIBUTING.md").read_text(), "detection.scorers.independent.repeats"
    [code], [tables] = (
        re.findall(rf"```{kind}\n(.*?)```", guide, re.S) for kind in ("python", "toml")
    )
    module = ModuleType(f"nncusum_stream.{path}")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    exec(code, vars(module))
    for name, table in tomllib.loads(tables).items():
        record_type = schema.parse_record_type(name, table)
        monkeypatch.setitem(schema._by_path(), f"nncusum_stream.{record_type.path}", record_type)
    monkeypatch.setattr(
        IndependentEnsemble, "SCORERS", (*IndependentEnsemble.SCORERS, module.Repeats)
    )

    profile = Profile.from_bytes(calibrate(normal(3000)).to_bytes())
    rows = np.vstack([normal(5000, seed=1), normal(50, seed=2).repeat(2, 0)])
    [event] = changes(profile, rows)
    assert event.triggered_by == "repeats" and 5000 < event.index < 5020
    (detector := profile.detector()).update(rows[:5003])
    assert profile.restore(detector.to_bytes()).update(rows[5003:]) == [event]
    assert "repeats" not in [e.triggered_by for e in changes(Profile.from_bytes(earlier), rows)]
