"""Made-up changes beside the paper's: bent relations, a repeat, and faults of a series."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from benchmarks.scenarios import SCENARIOS

ONSET, HORIZON = 500, 3000  # rows of a stream before its change, and after
_FIRST_TIME, _PAUSE = 3000, 2000  # rows, of a change that comes again

Rng = np.random.Generator
Source = Callable[[Rng, int], np.ndarray]


class Case(NamedTuple):
    reference: Callable[[Rng], np.ndarray]
    stream: Callable[[Rng], np.ndarray]  # its last HORIZON rows are changed


def _switching(before: Source, after: Source, rows: int, again: bool = False) -> Case:
    earlier = [(before, ONSET), (after, _FIRST_TIME), (before, _PAUSE)] if again else []
    parts = [*earlier, (before, ONSET), (after, HORIZON)]
    return Case(
        lambda rng: before(rng, rows),
        lambda rng: np.vstack([source(rng, count) for source, count in parts]),
    )


def _faulty(source: Source, fault: Callable[[np.ndarray, Rng], None], rows: int = 6000) -> Case:
    """`fault` changes rows in place."""

    def stream(rng: Rng) -> np.ndarray:
        values = source(rng, ONSET + HORIZON)
        fault(values[ONSET:], rng)
        return values

    return Case(lambda rng: source(rng, rows), stream)


def _series(carried: float, tails: float = 1000, width: int = 8) -> Source:
    """Autoregressive, with Student shocks, and with a variance of 1 if those are nearly normal."""

    def source(rng: Rng, count: int) -> np.ndarray:
        shocks = rng.standard_t(tails, (count + ONSET, width))
        return lfilter([np.sqrt(1 - carried**2)], [1, -carried], shocks, axis=0)[ONSET:]

    return source


def _with_second(source: Source, second: Callable[[np.ndarray], np.ndarray]) -> Source:
    def changed(rng: Rng, count: int) -> np.ndarray:
        rows = source(rng, count)
        rows[:, 1] = second(rows)
        return rows

    return changed


def _second_becomes(second: Callable[[np.ndarray, Rng], np.ndarray]) -> Callable:
    return lambda rows, rng: np.copyto(rows[:, 1], second(rows, rng))


def _parabola(rows: np.ndarray) -> np.ndarray:
    return 0.64 * (rows[:, 0] ** 2 - 1) + 0.44 * rows[:, 1]


def _power_curve(rows: np.ndarray) -> np.ndarray:
    return np.clip(1 + rows[:, 0] / 2, 0, 1.4) ** 3 + 0.05 * rows[:, 1]


def _flushes(rows: np.ndarray) -> np.ndarray:
    return 20 * (np.arange(len(rows)) % 25 == 0)


def _every_sixth_wider(rows: np.ndarray, rng: Rng) -> None:
    rows[::6] *= 1.3


def _all_wider(rows: np.ndarray, rng: Rng) -> None:
    rows *= 1.04


def _all_step(rows: np.ndarray, rng: Rng) -> None:
    rows += 7


def _on_and_off(rng: Rng, count: int, shortest: int = 40) -> np.ndarray:
    """A machine whose runs and rests last from `shortest` rows to twice that."""
    is_on = np.arange(count) % 2
    lengths = rng.integers(shortest, 2 * shortest + 1, count)
    return 30 * is_on.repeat(lengths)[:count, None] + rng.normal(size=(count, 2))


_INDEPENDENT, _QUICK = _series(0), _series(0.6)
_SHUFFLED = _second_becomes(lambda rows, rng: rng.permutation(rows[:, 1]))
_SIGNS_AGREE = _second_becomes(lambda r, _: np.abs(r[:, 1]) * np.sign(r[:, 0] * r[:, 2]))
_BEFORE, _AFTER = SCENARIOS["covariance"]

CASES = {
    **{name: _switching(a.sample, b.sample, 15_000) for name, (a, b) in SCENARIOS.items()},
    "covariance, again": _switching(_BEFORE.sample, _AFTER.sample, 15_000, again=True),
    "a parabola breaks": _faulty(_with_second(_INDEPENDENT, _parabola), _SHUFFLED),
    "a parabola appears": _faulty(_INDEPENDENT, _second_becomes(lambda r, _: _parabola(r))),
    "one feature shifts": _faulty(_INDEPENDENT, _second_becomes(lambda r, _: r[:, 1] + 0.7)),
    "one feature shifts faintly": _faulty(
        _INDEPENDENT, _second_becomes(lambda r, _: r[:, 1] + 0.15), rows=30_000
    ),
    "three features agree in sign": _faulty(_series(0, width=3), _SIGNS_AGREE),
    "three of eight agree in sign": _faulty(_INDEPENDENT, _SIGNS_AGREE),
    "all spread a little": _faulty(_series(0, width=100), _all_wider),
    "a sixth of the rows spread": _faulty(_series(0, width=200), _every_sixth_wider),
    "series: a ramp": _faulty(
        _QUICK, _second_becomes(lambda r, _: r[:, 1] + np.linspace(0, 6, HORIZON))
    ),
    "series: a step": _faulty(_series(0.85), _second_becomes(lambda r, _: r[:, 1] + 5)),
    "series: a step among spikes": _faulty(
        _series(0.85, tails=3), _second_becomes(lambda r, _: r[:, 1] + 14)
    ),
    "series: all step among spikes": _faulty(_series(0.6, tails=3), _all_step),
    "series: a smooth one jumps": _faulty(_series(0.98), _second_becomes(lambda r, _: r[:, 1] + 4)),
    "series: quieter": _faulty(_series(0.6, width=2), _second_becomes(lambda r, _: r[:, 1] / 4)),
    "series: one freezes": _faulty(_series(0.98), _second_becomes(lambda r, _: r[0, 1])),
    "series: twins part": _faulty(
        _with_second(_QUICK, lambda r: r[:, 0] + 0.1 * r[:, 1]),
        _second_becomes(lambda r, _: r[:, 1] + 0.4),
    ),
    "series: two become related": _faulty(
        _QUICK, _second_becomes(lambda r, _: 0.8 * r[:, 0] + 0.6 * r[:, 1])
    ),
    "series: a flush stops": _faulty(
        _with_second(_QUICK, lambda r: r[:, 1] + _flushes(r)),
        _second_becomes(lambda r, _: r[:, 1] - _flushes(r)),
    ),
    "series: a machine switches faster": _switching(
        _on_and_off, lambda rng, count: _on_and_off(rng, count, shortest=4), 6000
    ),
    "series: a power curve sags": _faulty(
        _with_second(_series(0.9), _power_curve), _second_becomes(lambda r, _: 0.85 * r[:, 1])
    ),
}
