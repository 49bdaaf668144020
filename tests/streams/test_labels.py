"""Which label a change gets, given those of its stream's earlier incidents."""

import pytest

from nncusum_stream.service.acceptance.labels import label_from, matching_name


def change(index=0, severity=5, resembles=None, **shares):
    features = [{"name": name, "moved": "up", "share": share} for name, share in shares.items()]
    return {"index": index, "severity": severity, "resembles": resembles, "features": features}


def labels(*names):
    """Label incidents in which `cpu` rose. An incident's id is the row of its change."""
    return [label_from(change(row, cpu=1), str(row), name, "") for row, name in names]


@pytest.mark.parametrize(
    ("given", "name"),
    [
        ([(1, "x")], "x"),
        ([(1, "x"), (2, "y")], "y"),
        ([(1, "x"), (2, "y"), (1, "z")], "z"),
        ([(1, "x"), (2, "y"), (2, "")], "x"),
        ([(1, "x"), (1, "")], None),
    ],
)
def test_the_label_that_was_given_last_wins(given, name):
    assert matching_name(change(cpu=1), labels(*given)) == name


def test_a_change_that_the_detector_recognises_wins_and_needs_less_overlap():
    assert matching_name(change(resembles=1, cpu=1), labels((1, "x"), (2, "y"))) == "x"
    assert matching_name(change(resembles=1, cpu=0.2, disk=0.8), labels((1, "x"))) == "x"


@pytest.mark.parametrize(
    "other", [change(disk=1), change(cpu=0.2, disk=0.8), change(severity=50, cpu=1)]
)
def test_other_features_or_another_size_get_no_label(other):
    assert matching_name(other, labels((1, "x"))) is None
