"""The study's yardstick, and the command itself."""

import subprocess
import sys

import numpy as np
import pytest
from scipy.stats import norm

from benchmarks import published_report, published_runs, study
from benchmarks.curves import at_arl, curve, exact_cusum, record
from benchmarks.published import Chart
from benchmarks.published_runs import Etas
from benchmarks.scenarios import SCENARIOS
from tests.services.support.rig import ROOT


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


@pytest.fixture
def white_noise(rng):
    """Eta that is independent from stride to stride, for which run lengths are known."""
    shapes = (4000, 50), (1000, 550), (1000, 500)
    short, normal, changed = (rng.normal(3, 1, shape) for shape in shapes)
    return Etas(10, short, normal, changed + 1)


def test_the_papers_threshold_fit_is_right_for_a_shewhart_chart(white_noise):
    chart = Chart.as_published(white_noise, cumulative=False)
    threshold = chart.fitted_threshold()
    assert threshold == pytest.approx(3 + norm.isf(10 / 5000), abs=0.05)
    assert chart.true_arl(threshold) == pytest.approx(10 / norm.sf(threshold - 3), rel=0.1)
    assert chart.delays(threshold).mean() == pytest.approx(10 / norm.sf(threshold - 4), rel=0.1)


def test_the_papers_threshold_fit_overstates_the_arl_of_a_cusum_with_its_drift(white_noise):
    """S is a reflected random walk, which takes (b + 1.166)^2 steps to pass b (Siegmund)."""
    chart = Chart.as_published(white_noise, cumulative=True)
    threshold = chart.fitted_threshold()
    assert chart.drift == pytest.approx(3, abs=0.01)
    assert chart.true_arl(threshold) == pytest.approx(10 * (threshold + 1.166) ** 2, rel=0.1)
    assert chart.true_arl(threshold) < 5000 / 2
    assert chart.delays(threshold).mean() == pytest.approx(10 * siegmund(1, threshold), rel=0.05)
    assert chart.true_arl(chart.measured_threshold()) == pytest.approx(5000, rel=0.02)


def test_the_published_averaging_counts_every_run_from_the_change():
    changed = np.array([[3, 0, 0, 0], [1, 1, 1, 0], [-9, 2, 2, 0], [0, 0, 0, 0]], float)
    alarming = np.full((4, 4), 9.0)
    chart = Chart(Etas(10, alarming, alarming, changed), cumulative=True)
    assert chart.delays(2.5).tolist() == [10, 30, 30, 40]


def test_the_study_prints_its_own_delays_beside_the_published_ones(monkeypatch, capsys):
    """On a gross change in one feature, with shorter runs."""
    monkeypatch.setitem(SCENARIOS, "pareto", (Shifted(0), Shifted(4)))
    monkeypatch.setattr(published_runs, "HORIZON", 600)
    monkeypatch.setattr(published_runs, "SHORT_RUNS_PER_NETWORK", 2)
    monkeypatch.setattr(sys, "argv", ["study", "--as-published", "--changes=pareto", "--runs=3"])
    study.main()
    lines = capsys.readouterr().out.splitlines()
    rows = [line.strip("| ").split(" | ")[1:] for line in lines if line.startswith("| pareto")]
    beside, arls, at_equal_arl = rows
    assert beside[1::2] == ["377", "648", "986"]
    assert (len(arls), len(at_equal_arl)) == (3, 4)
    assert all(10 <= float(cell.split()[0]) < 200 for cell in beside[::2] + at_equal_arl)


def test_every_change_has_its_published_delays():
    assert list(published_report.PUBLISHED) == list(SCENARIOS)


@pytest.mark.parametrize("flag", ["--methods=mewma", "--plot=curves.png", "--runs=1"])
def test_as_published_refuses_a_flag_that_it_cannot_honour(flag, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["study", "--as-published", flag])
    with pytest.raises(SystemExit):
        study.main()
    assert "--runs" in capsys.readouterr().err.splitlines()[-1]
