import numpy as np

from nncusum_stream.detection.scorers.checks import bernoulli, constant, missing, unseen
from nncusum_stream.detection.scorers.independent import extremes, pool, small_shift
from tests.twins.registry import close, singles, twin_of


@twin_of(missing._score)
def test_missing(rng):
    scorer, rows = missing.Missing(np.array([3.0, 5.0])), singles(rng, 200, 2)
    rows[rng.random(rows.shape) < 0.75] = np.nan
    index = np.arange(200)[:, None]
    runs = index - np.maximum.accumulate(np.where(np.isnan(rows), -1, index))
    expected = np.where(runs > scorer.limits, np.minimum(runs / scorer.limits, 2), 0).max(1)
    close(scorer.score(scorer.start(), rows)[:, 0], expected)


@twin_of(bernoulli._run)
def test_constant(rng):
    scorer, rows = constant.Constant(1, 2, 4.05), singles(rng, 300, 3) * np.float32(0.65)
    sums, expected = np.zeros(2), []
    for row in rows:
        sums = np.clip(sums + np.where(np.abs(row[1:]) > 1, 1, -0.1), 0, 8.1)
        expected.append(sums.max() / 4.05 if sums.max() > 4.05 else 0)
    assert max(expected) > 1
    close(scorer.score(scorer.start(), rows)[:, 0], expected)


@twin_of(unseen._unknown)
def test_unknown_codes(rng):
    rows = np.float32(rng.choice([1, 2, 3, np.nan], (50, 3)))
    columns, known = np.array([0, 2]), np.float32([[1, 2], [3, 3]])
    expected = [~np.isin(rows[:, j], codes) for j, codes in zip(columns, known, strict=True)]
    expected = np.transpose(expected) & np.isfinite(rows[:, columns])
    assert np.array_equal(unseen._unknown(columns, known, rows), expected)


@twin_of(small_shift._score)
def test_small_shift(rng):
    rows, centre = singles(rng, 200, 3), singles(rng, 3) / 50
    posterior, expected = np.full((2, 3), 1 / 6), []
    for row in rows:
        posterior = posterior * (1 + 0.1 * (np.outer([1, -1], row - centre) - 0.02))
        expected.append(np.log(posterior.sum()))
        posterior = 0.99 * posterior / posterior.sum() + 0.01 / 6
    close(small_shift._score(np.full((2, 3), 1 / 6), centre, 0.1, 0.02, 0.01, rows)[:, 0], expected)


@twin_of(pool.summarise)
def test_summaries(rng):
    z, whitened = singles(rng, 2, 20, 9)
    tails = [np.maximum(side * z - 0.5, 0).sum(1) for side in (-1, 1)]
    plain = [z.sum(1), np.abs(z.sum(1)), (z**2).sum(1), *tails]
    plain += [(whitened**2).sum(1), np.abs(whitened).max(1)]
    close(pool.summarise(z, whitened), np.column_stack(plain))


@twin_of(extremes._score)
def test_extremes_rank_with_ties(rng):
    ordered, by_rank = np.sort(singles(rng, 7, 101).round(1)), rng.normal(size=102)
    summaries = (2 * singles(rng, 60, 7)).round(1)
    ranks = [(ordered >= summaries[..., None]).sum(2), (ordered <= summaries[..., None]).sum(2)]
    close(extremes._score(ordered, by_rank, summaries), by_rank[np.stack(ranks, 2).reshape(60, 14)])
