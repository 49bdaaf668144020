"""What calibration and a detector cost, by the size of the reference."""

import resource
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context

import numpy as np

from nncusum_stream import calibrate


def cost(work: Callable[[np.ndarray], object], rows: np.ndarray) -> float:
    """Microseconds per row."""
    started = time.process_time()
    work(rows)
    return (time.process_time() - started) / len(rows) * 1e6


def series(count: int, width: int, carried: float) -> np.ndarray:
    rows = np.random.default_rng(0).normal(size=(count, width))
    for index in range(1, count):
        rows[index] += carried * rows[index - 1]
    return rows


def by_size(count: int, width: int, carried: float) -> str:
    warnings.simplefilter("ignore")
    reference, rows = np.split(series(count + 2000, width, carried), [count])
    calibrate(reference[:1000, :10]).detector().update(rows[:, :10])  # loads the kernels
    started = time.process_time()
    profile = calibrate(reference)
    seconds, detector = time.process_time() - started, profile.detector()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # Linux counts kB
    detector.update(rows[:250])
    return (
        f"{count:6} x {width:4}, {'dependent' if profile.dependent else 'independent'}:"
        f" calibration {seconds:4.1f} s and {peak:.1f} GB,"
        f" {cost(detector.update, rows[250:]):5.1f} µs a row,"
        f" profile {len(profile.to_bytes()) / 1e6:4.1f} MB,"
        f" detector {len(detector.to_bytes()) / 1e3:,.0f} kB"
    )


def main() -> None:
    sizes = (15_000, 10), (15_000, 100), (20_000, 200), (20_000, 2000)
    for (count, width), carried in product(sizes, (0, 0.9)):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:  # for its own peak of memory
            print(pool.submit(by_size, count, width, carried).result(), flush=True)


if __name__ == "__main__":
    main()
