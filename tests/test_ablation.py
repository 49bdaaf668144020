import numpy as np

from benchmarks import ablation


def test_leaving_out_a_scorer_costs_where_it_is_the_reason_and_nowhere_else():
    delays = ablation.delays("series: a flush stops", ["schedule", "frozen", "bends"], runs=1)
    assert delays["schedule"] > 5 * delays[ablation.NOTHING] == 5 * delays["frozen"]
    assert "bends" not in delays


def test_real_series_are_tallied_with_and_without_a_scorer(tmp_path, rng):
    rows, label = rng.normal(size=4000).repeat(4)[:, None], np.arange(4000) >= 3000
    rows[-1000:] = rows[-1001]
    (tmp_path / "set").mkdir()
    np.savez(tmp_path / "set/case.npz", train=rows[:-4000], test=rows[-4000:], label=label)
    tallies = ablation.tallies(tmp_path, ["frozen"])
    assert [(t["caught"], t["false"]) for t in tallies.values()] == [(1, 0), (0, 0)]
