"""Tests of `detect --scores`, and of the warnings that `detect` gives about rules."""

import subprocess

import numpy as np
import pandas as pd
import pytest

from nncusum_stream import Profile
from tests.cli.fleet import ON_FILES, command
from tests.services.support.rig import COMMAND


@pytest.mark.parametrize("name", ["scores.csv", "scores.parquet"])
def test_the_scores_are_those_of_a_scan_in_the_order_of_the_file(fleet, capsys, name):
    command(capsys, "detect", *ON_FILES, "--scores", name, "--save-profile", "saved")
    scores = pd.read_csv(name, parse_dates=["time"]) if ".csv" in name else pd.read_parquet(name)
    history = pd.read_csv("history.csv", parse_dates=["time"])
    assert list(scores["key"]) == list(history["host"])
    assert list(scores["time"].dt.tz_localize(None)) == list(history["time"])
    for host, rows in history.groupby("host"):
        profile = Profile.from_bytes((fleet / "saved").read_bytes(), key=host)
        scanned = profile.scan(rows).to_pandas().drop(columns="time")
        assert list(scores) == ["time", "key", *scanned] and scanned["changed"].any()
        written = scores[scores["key"] == host][list(scanned)]
        np.testing.assert_allclose(written.to_numpy(float), scanned.to_numpy(float), atol=1e-9)


def test_a_pipe_with_no_times_or_keys_gives_the_scores_of_the_file(fleet, capsys):
    rows = pd.read_csv("normal.csv")[["cpu", "latency"]].rename(columns={"cpu": "score"})
    rows[:1700].to_csv("plain.csv", index=False)
    flags = "--learn-first", "500", "--scores"
    command(capsys, "detect", "plain.csv", *flags, "file.parquet")
    text = (fleet / "plain.csv").read_bytes()
    subprocess.run([*COMMAND, "detect", "-", *flags, "pipe.parquet"], input=text, check=True)
    scores = pd.read_parquet("pipe.parquet")
    pd.testing.assert_frame_equal(scores, pd.read_parquet("file.parquet"))
    assert scores[["time", "key"]].isna().all(axis=None)
    assert list(scores["score.value"]) == pytest.approx(list(rows["score"][500:1700]))


def test_the_scores_never_replace_an_input(fleet, capsys):
    with pytest.raises(ValueError, match="is an input"):
        command(capsys, "detect", *ON_FILES, "--scores", "./history.csv")


def test_a_rule_that_matches_no_feature_is_a_warning(fleet, capsys):
    (fleet / "rules.yml").write_text("rules:\n  - features: disk\n    min_duration: 2h\n")
    err = command(capsys, "detect", *ON_FILES, "--config", "rules.yml").err
    assert err.count("warning") == 1 and "'disk'" in err
