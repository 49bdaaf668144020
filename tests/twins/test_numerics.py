"""The numerical kernels against plain numpy."""

import numpy as np

from nncusum_stream.detection.numerics import arrays, imputation, normal_scores, sampling, whitening
from nncusum_stream.detection.numerics.simd import LANES, multiply
from tests.twins.registry import close, singles, twin_of


def correlated(rng, count):
    return singles(rng, count, 6) + 2 * singles(rng, count, 1)


@twin_of(arrays.fast_min, arrays.fast_max)
def test_the_vectorised_min_and_max(rng):
    for a, b in rng.normal(size=(20, 2)):
        assert (arrays.fast_min(a, b), arrays.fast_max(a, b)) == (min(a, b), max(a, b))


@twin_of(sampling.draw)
def test_draw_is_splitmix64():
    def splitmix64(seed, step):
        x = (seed + step * 0x9E3779B97F4A7C15) % 2**64
        x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
        return x ^ x >> 31

    assert splitmix64(0, 1) == 0xE220A8397B1DCDAF  # the generator's well-known first output
    expected = [(splitmix64(99, 7 * 1024 + step) >> 32) * 1000 >> 32 for step in range(1, 21)]
    assert sampling.draw(99, 7, 20, 1000).tolist() == expected


@twin_of(normal_scores._by_rows, normal_scores._by_columns)
@twin_of(normal_scores._below, normal_scores._along)
def test_normal_scores_interpolate_and_go_on_at_slope_one(rng):
    table = normal_scores.fit_scores(np.exp(singles(rng, 5000, 1)))
    knots = table.knots[:, 0]
    scores = table.lowest[0] + np.r_[0, np.cumsum(table.slopes * table.lengths)[:-1]]
    values = np.float32([*np.exp(rng.normal(size=50)), -3, 500, np.nan])
    expected = np.interp(values, knots, scores) + values - np.clip(values, knots[0], knots[-1])
    together = normal_scores.to_scores(table, values[:, None])[:, 0]
    close(together, expected)
    singly = [normal_scores.to_scores(table, row)[0, 0] for row in values[:, None, None]]
    np.testing.assert_array_equal(singly, together)


def mixing_of(whitener):
    return np.eye(6) + whitener.directions.T * whitener.gains @ whitener.directions


@twin_of(whitening.whiten)
def test_whiten(rng):
    fitted, rows = whitening.fit_whitener(correlated(rng, 2000)), correlated(rng, 20)
    assert len(fitted.gains)
    expected = (rows - fitted.mean) * fitted.scale_in @ mixing_of(fitted) * fitted.scale_out
    close(whitening.whiten(fitted, rows), expected)


@twin_of(imputation._fill)
def test_fill_is_the_normal_regression_on_the_present_values(rng):
    fitted, donors = whitening.fit_whitener(correlated(rng, 2000)), correlated(rng, 50)
    precision = mixing_of(fitted) @ mixing_of(fitted)
    rows = correlated(rng, 20)
    rows[::2, 1] = rows[::3, 4] = np.nan
    expected = rows.copy()
    for i, row in enumerate(expected):
        donor, gaps = donors[sampling.draw(6, 100 + i, 1, 50)[0]], np.isnan(row)
        known = ((row - donor) * fitted.scale_in)[~gaps]
        moved = -np.linalg.solve(precision[gaps][:, gaps], precision[gaps][:, ~gaps] @ known)
        row[gaps] = donor[gaps] + moved / fitted.scale_in[gaps]
    close(imputation.impute(fitted, donors, rows, 100, 5), expected)


@twin_of(multiply)
def test_multiply_fills_only_the_first_rows(rng):
    for count in range(1, 12):
        left, right, out = singles(rng, count, 7), singles(rng, 9, LANES), singles(rng, 13, LANES)
        rest = out[count:].copy()
        multiply(left, right, out)
        close(out, np.vstack([left @ right[:7], rest]))


@twin_of(arrays.has_gaps)
def test_has_gaps(rng):
    rows = singles(rng, 11, 7)
    assert not arrays.has_gaps(rows)
    rows[-1, -1] = np.nan
    assert arrays.has_gaps(rows)
