"""Removing the correlation between features, and using it to fill in missing values."""

from typing import NamedTuple

import numpy as np

from nncusum_stream.detection.arrays import Array, draw, kernel, singles

_MOST_DIRECTIONS = 48


class Whitener(NamedTuple):
    """`(I + directions' diag(gains) directions)`, between a centring and two scalings.

    Only directions whose variance stands out from sampling noise are touched, so independent
    features pass unchanged, and the work per row is linear in the number of features.
    """

    mean: Array
    scale_in: Array
    directions: Array  # (directions, features)
    gains: Array
    scale_out: Array


def fit_whitener(rows: Array, ridge: float = 0.01) -> Whitener:
    """`ridge` is the least variance granted to any direction, so collinear features are safe."""
    count, width = rows.shape
    present = np.isfinite(rows)
    known = np.maximum(present.sum(0), 1)
    mean = np.nansum(rows, 0, dtype=np.float64) / known
    centred = np.where(present, rows - singles(mean), np.float32(0))
    scale_in = 1 / np.maximum(np.sqrt((centred**2).sum(0, dtype=np.float64) / known), 0.25)
    centred *= singles(scale_in)
    pairs = count if present.all() else np.maximum(singles(present).T @ singles(present), 1)
    correlation = (centred.T @ centred).astype(np.float64) / pairs
    np.fill_diagonal(correlation, 1)
    variances, vectors = np.linalg.eigh(correlation)
    variances = np.maximum(variances, 0)

    # Without real structure the eigenvalues fill the Marchenko-Pastur band around their mean.
    reach = np.sqrt(width / count) + 2 / np.sqrt(count)
    chosen, bulk = np.zeros(width, bool), 1.0
    for _ in range(4):
        outside = (variances > bulk * (1 + reach) ** 2) | (
            variances < bulk * max(1 - reach, 0) ** 2
        )
        oddness = np.abs(np.log((variances + ridge) / (bulk + ridge))) * outside
        chosen = outside & (oddness >= np.sort(oddness)[-min(_MOST_DIRECTIONS, width)])
        bulk = variances[~chosen].mean() if not chosen.all() else bulk
    gains = np.sqrt((bulk + ridge) / (variances[chosen] + ridge)) - 1
    directions = vectors[:, chosen].T
    after = 1 + ((gains + 1) ** 2 - 1) * variances[chosen] @ directions**2
    scale_out = 1 / np.sqrt(np.maximum(after, 0.1 * (bulk + ridge)))
    return Whitener(*map(singles, (mean, scale_in, directions, gains, scale_out)))


@kernel
def whiten(whitener: Whitener, rows: Array) -> Array:
    """Complete rows (rows, features) with their correlation removed."""
    mean, scale_in, directions, gains, scale_out = whitener
    out = np.empty_like(rows)
    centred = np.empty_like(mean)
    for i in range(len(rows)):
        for j in range(len(mean)):
            out[i, j] = centred[j] = (rows[i, j] - mean[j]) * scale_in[j]
        for k in range(len(gains)):
            along = np.float32(0)
            for j in range(len(mean)):
                along += directions[k, j] * centred[j]
            along *= gains[k]
            for j in range(len(mean)):
                out[i, j] += along * directions[k, j]
        for j in range(len(mean)):
            out[i, j] *= scale_out[j]
    return out


def fill(whitener: Whitener, donors: Array, rows: Array, position: int, seed: int) -> Array:
    """Rows with each missing value drawn from its normal distribution given the others.

    A constant in its place would look like a fall in spread. The value starts as that of a random
    donor row and is then moved as far as the present values' distance from the donor implies.
    """
    if not np.isnan(rows).any():
        return rows
    return _fill(whitener, donors, rows.copy(), position, seed)


def donors_from(rows: Array, rng: np.random.Generator) -> Array:
    """Up to 2,000 complete rows. Where too few are complete, gaps borrow from their own column."""
    complete = rows[np.isfinite(rows).all(1)]
    if len(complete) >= min(len(rows) / 2, 200):
        return singles(rng.permutation(complete)[:2000])
    donors = rng.permutation(rows)[:2000]
    for column, source in zip(donors.T, rows.T, strict=True):
        gaps, present = np.isnan(column), source[np.isfinite(source)]
        column[gaps] = rng.choice(present, gaps.sum()) if len(present) else 0
    return singles(donors)


@kernel
def _fill(whitener: Whitener, donors: Array, rows: Array, position: int, seed: int) -> Array:
    _, scale_in, directions, gains, _ = whitener
    apart, along = np.empty_like(scale_in), np.empty_like(gains)
    for i in range(len(rows)):
        donor = donors[draw(seed + 1, position + i, 1, len(donors))[0]]
        for k in range(len(gains)):
            along[k] = 0
        for j in range(len(apart)):
            apart[j] = 0 if np.isnan(rows[i, j]) else (rows[i, j] - donor[j]) * scale_in[j]
            for k in range(len(gains)):
                along[k] += directions[k, j] * apart[j]
        for _sweep in range(8):  # Gauss-Seidel on the precision matrix
            for j in range(len(apart)):
                if np.isnan(rows[i, j]):
                    pull, stiffness = apart[j], 1.0
                    for k in range(len(gains)):
                        weight = gains[k] * (gains[k] + 2) * directions[k, j]
                        pull += weight * along[k]
                        stiffness += weight * directions[k, j]
                    apart[j] -= pull / stiffness
                    for k in range(len(gains)):
                        along[k] -= directions[k, j] * pull / stiffness
        for j in range(len(apart)):
            if np.isnan(rows[i, j]):
                rows[i, j] = donor[j] + apart[j] / scale_in[j]
    return rows
