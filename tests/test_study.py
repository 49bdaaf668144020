"""The study's yardstick, and the command itself."""

import subprocess
import sys

import numpy as np
import pytest
from scipy.stats import norm

from benchmarks.curves import at_arl, curve, exact_cusum, record
from benchmarks.scenarios import SCENARIOS
from tests.services.rig import ROOT


class Shifted:
    def __init__(self, mean):
        self.sample = lambda rng, count: rng.normal(mean, size=(count, 1))
        self.log_density = lambda rows: norm(mean).logpdf(rows[:, 0])


def siegmund(drift, threshold):
    """The mean run length of a CUSUM on unit normal steps."""
    b = threshold + 1.166
    return (np.exp(-2 * drift * b) + 2 * drift * b - 1) / (2 * drift**2)


def test_the_exact_cusum_has_the_run_lengths_of_siegmunds_approximation():
    before, after = Shifted(0), Shifted(1)
    scorer = exact_cusum(before.log_density, after.log_density)
    np.testing.assert_allclose(scorer.increments(np.array([[[0.0], [2.0]]])).ravel(), [-0.5, 1.5])
    point = at_arl(curve(scorer, *record(before, after, 400)), siegmund(-0.5, 6))
    # It is a little under: by the change, the statistic has seldom stayed at 0.
    assert 0.85 < point.delay / siegmund(0.5, 6) < 1.02
    assert point.type_one == pytest.approx(1 - np.exp(-500 / siegmund(-0.5, 6)), abs=0.06)
    assert point.failures == 0


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_scenarios_densities_favour_their_own_samples(name, rng):
    before, after = SCENARIOS[name]
    for own, other in (before, after), (after, before):
        rows = own.sample(rng, 5000)
        assert np.mean(own.log_density(rows) - other.log_density(rows)) > 0


def test_the_study_compares_methods_on_two_classes_of_a_users(tmp_path, rng):
    for name, mean in ("normal", 0), ("changed", 1):
        np.save(tmp_path / f"{name}.npy", rng.normal(mean, size=(4000, 3)))
    files = [tmp_path / name for name in ("normal.npy", "changed.npy")]
    command = [sys.executable, "-m", "benchmarks.study", "--quick", "--two-classes", *files]
    command += ["--methods", "nn-cusum", "mewma", "--plot", tmp_path / "curves.png"]
    lines = subprocess.check_output(command, cwd=ROOT, text=True).splitlines()
    table = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines[2:]]
    assert [(row[0], row[3]) for row in table] == [("nn-cusum", "0.00"), ("mewma", "0.00")]
    assert all(1 < float(row[2].split()[0]) < 40 for row in table)
    assert (tmp_path / "curves.png").read_bytes().startswith(b"\x89PNG")
