"""Sorting the reference's columns into kinds, and putting every row on one scale."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nncusum_stream.detection.arrays import Array, kernel, least, most

LARGEST = 1e15
"""Standardised values stop here, so that infinity is only a very large value."""

_EPSILON = float(np.finfo(np.float64).eps)


class Columns(NamedTuple):
    """One entry per watched column. The `varying` ones come first; the rest are constant."""

    source: Array  # its place in an input row
    counter: Array  # whether its rise per row is what is watched
    level: Array
    scale: Array  # the standard deviation; for a constant, the rounding noise to overlook
    varying: int


@kernel
def standardise(columns: Columns, previous: Array, rows: Array) -> Array:
    """Input rows as (rows, watched) float32 in reference standard deviations. NaN stays NaN."""
    source, counter, level, scale, _ = columns
    out, values = np.empty((len(rows), len(source)), np.float32), np.empty(len(source))
    counters = np.nonzero(counter)[0]
    for i in range(len(rows)):
        for j in range(len(source)):
            values[j] = rows[i, np.uint64(source[j])]
        for c in counters:
            rise, previous[c] = values[c] - previous[c], values[c]
            values[c] = np.nan if rise < 0 else rise  # a restart says nothing of the rate
        for j in range(len(source)):
            value = (values[j] - level[j]) / scale[j]
            out[i, j] = least(LARGEST, most(-LARGEST, value))
    return out


def listed(names: Sequence[str]) -> str:
    return ", ".join(names)


def fit_columns(
    table: Array, starts: Array, names: Sequence[str], ignored: set[str]
) -> tuple[Columns, Array, list[str]]:
    """The columns, the cleaned and standardised reference, and what a user should be told.

    `starts` marks the rows of `table` (rows, features) that begin a stretch.
    """
    found: dict[str, list[str]] = {kind: [] for kind in _FINDINGS}
    varying, constant = [], []
    seen: dict[int, str] = {}
    for source, name in enumerate(names):
        if name in ignored:
            continue
        values = np.where(np.abs(table[:, source]) < 1e150, table[:, source], np.nan)
        values = _without_wild_values(values)
        if np.isnan(values).sum() > np.isnan(table[:, source]).sum():
            found["wild"].append(name)
        if np.isfinite(values).sum() < 10:
            found["empty"].append(name)
            continue
        if np.isnan(table[:, source]).any():
            found["gaps"].append(name)
        rounding = 16 * _EPSILON * np.nanmax(np.abs(values))
        rises = np.where(starts, np.nan, np.diff(values, prepend=np.nan))
        if counter := _is_counter(rises):
            found["counter"].append(name)
            values = _without_wild_values(np.where(rises >= 0, rises, np.nan))
        present = values[np.isfinite(values)]
        level = float(present.mean())
        if np.ptp(present) <= rounding:
            found["constant"].append(name)
            slack = max(100 * rounding, 1e-12)
            constant.append((source, counter, level, slack, np.float32(values * 0)))
            continue
        scale = float(np.std((present - level) / np.ptp(present)) * np.ptp(present))
        standard = np.float32((values - level) / scale)
        varying.append((source, counter, level, scale, standard))
        if np.mean(present == np.median(present)) > 0.98:
            found["quiet"].append(name)
        if (twin := seen.setdefault(hash(values.tobytes()), name)) != name:
            found["duplicate"].append(f"{name} (as {twin})")
    if not varying + constant:
        raise ValueError("the reference has no feature to watch: all are ignored or empty")
    sources, counters, levels, scales, cleaned = map(
        np.array, zip(*varying, *constant, strict=True)
    )
    notes = [f"{_FINDINGS[kind]}: {listed(which)}" for kind, which in found.items() if which]
    columns = Columns(sources, counters, levels, scales, len(varying))
    return columns, np.ascontiguousarray(cleaned.T), notes


_FINDINGS = {
    "empty": "empty in the reference (under 10 values), so not watched",
    "constant": "constant in the reference, so only leaving that value is a change",
    "quiet": "nearly constant in the reference, so a stray value is not a change",
    "counter": "only rising in the reference, so the rise per observation is watched",
    "duplicate": "the same as another feature, so parting from it is a change",
    "wild": "infinite or enormous values in the reference were read as missing",
    "gaps": "some values are missing in the reference and were filled in from the others",
}


def find_collinear(rows: Array) -> Array:
    """Which standardised columns are linear functions of others, plain duplicates aside."""
    _, distinct = np.unique([hash(column.tobytes()) for column in rows.T], return_index=True)
    sample = rows[np.isfinite(rows).all(1)][:4000, distinct].astype(np.float64)
    if not 1 < len(distinct) < len(sample) / 2:
        return np.zeros(0, int)
    varied = (sample != np.median(sample, 0)).sum(0) > 10  # two rare values may coincide
    sample = sample[:, varied] - sample[:, varied].mean(0)
    sample /= sample.std(0)
    precision = np.linalg.inv(sample.T @ sample / len(sample) + 1e-9 * np.eye(varied.sum()))
    return np.asarray(np.sort(distinct[varied][np.diag(precision) > 1e5]))


def _is_counter(rises: Array) -> bool:
    up, down = np.sum(rises > 0), np.sum(rises < 0)
    return bool(up >= 5 and down <= up / 20 and down <= 2 + len(rises) / 200)


def _without_wild_values(values: Array) -> Array:
    """Blank the outermost values where a wide gap parts them from all the others."""
    present = values[np.isfinite(values)]
    if len(present) < 10:
        return values
    distance = np.abs(values - np.median(present))
    outermost = np.sort(distance[np.isfinite(distance)])[-2 - len(present) // 100 :]
    inner, outer = outermost[:-1], outermost[1:]
    apart = np.flatnonzero(outer > np.where(inner > 0, 30 * inner, 1e15))
    return np.where(distance < outer[apart[0]], values, np.nan) if len(apart) else values
