"""False alarms on fresh normal data, against the rate that was asked for."""

import argparse
import warnings

import numpy as np
from scipy.signal import lfilter

from nncusum_stream import calibrate

WIDTH, BLOCK = 8, 50_000


def autoregressive(coefficient: float, tails: float = np.inf):
    def sample(rng: np.random.Generator, count: int) -> np.ndarray:
        shape = count + 1000, WIDTH
        noise = rng.standard_t(tails, shape) if np.isfinite(tails) else rng.normal(size=shape)
        return lfilter([1], [1, -coefficient], noise, axis=0)[1000:]

    return sample


def swinging(rng: np.random.Generator, count: int) -> np.ndarray:
    return lfilter([1], [1, -1.6, 0.8], rng.normal(size=(count + 1000, WIDTH)), axis=0)[1000:]


def varying(rng: np.random.Generator, count: int, coefficient: float, spread: float) -> np.ndarray:
    """A positive factor whose logarithm is autoregressive."""
    logarithm = autoregressive(coefficient)(rng, count) * np.sqrt(1 - coefficient**2)
    return np.exp(spread * logarithm)


SOURCES = {
    "normal": lambda rng, count: rng.normal(size=(count, WIDTH)),
    "skewed": lambda rng, n: np.exp(rng.normal(size=(n, WIDTH)) + rng.normal(size=(n, 1))),
    "counts": lambda rng, count: rng.poisson(np.geomspace(0.05, 50, WIDTH), (count, WIDTH)),
    "ar-0.5": autoregressive(0.5),
    "ar-0.98": autoregressive(0.98),
    "ar-0.9-heavy": autoregressive(0.9, tails=3),
    "swinging": swinging,
    "bursts": lambda rng, n: rng.normal(size=(n, WIDTH)) * varying(rng, n, 0.95, 0.5),
    "traffic": lambda rng, count: rng.poisson(5 * varying(rng, count, 0.9, 0.4)),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--arl", type=float, default=5000)
    parser.add_argument("--size", type=int, default=400, help="rows in a reference")
    parser.add_argument("--references", type=int, default=10)
    parser.add_argument("--rows", type=int, default=100_000, help="fresh rows per reference")
    parser.add_argument("--seed", type=int, default=2, help="the limits were chosen on seed 1")
    parser.add_argument("--sources", nargs="+", choices=SOURCES, default=list(SOURCES))
    given = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for name in given.sources:
        counts = []
        for seed in range(given.references):
            rng = np.random.default_rng([given.size, given.seed, seed])
            profile = calibrate(SOURCES[name](rng, given.size), given.arl, seed)
            # A detector per block, because the seam between two blocks of a series is a jump.
            blocks = (SOURCES[name](rng, BLOCK) for _ in range(given.rows // BLOCK))
            events = (
                e for run, rows in enumerate(blocks) for e in profile.detector(run).update(rows)
            )
            counts.append(sum(event.kind == "change" for event in events))
        allowed = given.rows / given.arl
        print(
            f"{name:13} {sum(counts)} alarms, {allowed * len(counts):.0f} allowed;"
            f" the worst reference raised {max(counts)}, with {allowed:g} allowed",
            flush=True,
        )


if __name__ == "__main__":
    main()
