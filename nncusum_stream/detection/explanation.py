"""When a change began, which features made it, and how they moved."""

from collections.abc import Sequence

import numpy as np

from nncusum_stream.detection.arrays import Array
from nncusum_stream.detection.columns import Columns
from nncusum_stream.detection.events import Feature, Movement

_SHOWN_FEATURES = 10


def evidence_by_age(values: Array, least_variance: Array | float = 0.0) -> Array:
    """Log-likelihood ratios (rows, features) for a change in standard normal `values`.

    Row k supposes that the last k + 1 values have another mean, or another mean and variance.
    """
    newest_first = np.clip(values[::-1], -8, 8).astype(np.float64)
    counts = np.maximum(np.cumsum(np.isfinite(newest_first), 0), 1)
    mean = np.nancumsum(newest_first, 0) / counts
    square = np.nancumsum(newest_first**2, 0) / counts
    variance = (counts * np.maximum(square - mean**2, 0) + 2) / (counts + 1) + 0.002
    variance = np.maximum(variance, least_variance)
    in_both = counts * (square - np.minimum(1, (square - mean**2) / variance) - np.log(variance))
    return np.asarray(np.maximum(counts * mean**2, in_both - 3) / 2)


def length_of_shift(series: Array) -> int:
    """How many of the last values of a centred series are most plainly above 0."""
    return int((np.cumsum(series[::-1]) / np.sqrt(1 + np.arange(len(series)))).argmax()) + 1


def locate(
    scores: Array, whitened: Array, climb: int, least_variance: Array | float = 0.0
) -> tuple[int, Array]:
    """The change's length in rows, and each feature's evidence, from the recent rows.

    `climb` is how long the CUSUM took to cross. It stands when no better onset shows, as when
    only the relations between features have changed. `least_variance` keeps a run of equal
    values from surprising, in a feature that has many ties.
    """
    width = scores.shape[1]
    noise = 1 + np.log(width) / 2
    alone, given_others = (evidence_by_age(view, least_variance) for view in (scores, whitened))
    # Whitening spreads one feature's change over its relatives, so each view is needed.
    evidence = (alone + given_others) / 2
    total = np.maximum(evidence - noise, 0).sum(1)
    for summary in (scores, np.abs(scores) - np.sqrt(2 / np.pi)):
        together = np.nansum(np.clip(summary, -4, 4), 1, keepdims=True) / np.sqrt(width)
        total += np.maximum(evidence_by_age(together)[:, 0] - 2, 0) / 4 * (width > 4)
    length = int(total[: 3 * climb + 100].argmax()) + 1
    plain = evidence[length - 1].max() > 2 * noise + 5 or total[length - 1] > 4 * noise + 10
    if not plain or (length > 0.9 * len(scores) and climb > length):
        length = climb
    window = min(length, len(scores))
    parts = evidence[window - 1]
    if parts.max() < 2 * noise + 5:
        parts = parts + _in_pairs(whitened[-max(window, 30) :], noise)
    return length, np.maximum(parts - min(noise, parts.max() / 2), 0)


def _in_pairs(whitened: Array, noise: float) -> Array:
    """Each feature's evidence of being correlated with others, which after whitening is new."""
    values = np.nan_to_num(np.clip(whitened, -4, 4))
    values = values - values.mean(0)
    values /= values.std(0) + 1e-6
    pairs = (values.T @ values) ** 2 / (2 * len(values))
    np.fill_diagonal(pairs, 0)
    return np.asarray(np.maximum(pairs - noise, 0).sum(1))


def describe(
    columns: Columns, names: Sequence[str], rows: Array, evidence: Array
) -> tuple[Feature, ...]:
    """The features with the most evidence. `rows` are standardised and follow the onset."""
    features = []
    shares = evidence / max(evidence.sum(), 1e-300)
    for rank, j in enumerate(np.argsort(-shares, kind="stable")[:_SHOWN_FEATURES]):
        if rank and shares[j] <= shares.max() / 20:
            break
        values = rows[:, j].astype(np.float64)
        present = values[np.isfinite(values)]
        level, scale = float(columns.level[j]), float(columns.scale[j])
        missing = np.isnan(values[-30:]).all()
        features.append(
            Feature(
                name=names[columns.source[j]],
                share=round(float(shares[j]), 4),
                moved="missing" if missing else _movement(present, j >= columns.varying),
                reference_level=level,
                reference_spread=scale if j < columns.varying else 0.0,
                recent_level=None if missing else level + scale * float(present.mean()),
                recent_spread=None if missing else scale * float(present.std()),
            )
        )
    return tuple(features)


def _movement(values: Array, was_constant: bool) -> Movement:
    count, mean, spread = len(values), values.mean(), values.std()
    direction: Movement = "up" if mean > 0 else "down"
    if was_constant:
        return direction
    if count >= 8 and np.ptp(values[count // 4 :]) == 0:
        return "stuck"
    in_level = count * mean**2 / max(spread**2, 1)
    variance = (count * spread**2 + 2) / (count + 1)
    in_spread = count * (variance - 1 - np.log(variance)) / max(spread, 1)
    if max(in_level, in_spread) < 4:
        return "relation"
    if in_level >= in_spread or abs(mean) > 1.5 * max(spread, 0.6):
        return direction
    return "wider" if spread > 1 else "narrower"
