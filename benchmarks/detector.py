"""CPU per observation of one detector, beside plain PyTorch and whichever peers are installed.

docs/performance.md says how to install them.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import torch

from benchmarks.plain import PlainDetector
from benchmarks.sizes import cost, series
from nncusum_stream import calibrate

Work = Callable[[np.ndarray], object]


def ours(reference: np.ndarray) -> Work:
    detector = calibrate(reference).detector()
    return lambda rows: [detector.update(part) for part in np.split(rows, len(rows) // 200)]


def plain_pytorch(reference: np.ndarray) -> Work:
    detector = PlainDetector(reference)
    return lambda rows: [detector.update(row) for row in rows]


def river_adwin(reference: np.ndarray) -> Work:
    from river.drift import ADWIN

    each = [ADWIN() for _ in reference.T]
    return lambda rows: [list(map(ADWIN.update, each, row)) for row in rows.tolist()]


def roerich_onnc(reference: np.ndarray) -> Work:
    from roerich.change_point import OnlineNNClassifier

    return OnlineNNClassifier(window_size=10, lag_size=100, step=10).predict


def alibi_mmd(reference: np.ndarray) -> Work:
    if not hasattr(torch.jit, "script"):  # which alibi-detect uses, and recent torch lacks
        torch.jit.script = lambda function: function
    from alibi_detect.cd import MMDDriftOnline

    detector = MMDDriftOnline(reference[:600], 200, 50, backend="pytorch", verbose=False)
    return lambda rows: [detector.predict(row) for row in rows]


def one_row_at_a_time() -> None:
    for carried in 0, 0.9:
        reference, rows = np.split(series(15_000, 10, carried), [5000])
        update = calibrate(reference, 1e9).detector().update
        works = {"ours": lambda part, update=update: list(map(update, part))}
        with suppress(ImportError):
            works["river_adwin"] = river_adwin(reference)
        costs = np.median(
            [[cost(w, part) for w in works.values()] for part in np.split(rows, 5)], 0
        )
        words = (f"{name} {each:.1f} µs" for name, each in zip(works, costs, strict=True))
        print(f"one row of 10 features, autocorrelation {carried}: {', '.join(words)}")


def main() -> None:
    rng, works = np.random.default_rng(0), {}
    for make in ours, plain_pytorch, river_adwin, roerich_onnc, alibi_mmd:
        try:
            works[make.__name__] = make(rng.normal(size=(15_000, 100)))
        except ImportError:
            print(f"{make.__name__:14} is not installed")
    rounds = [
        [cost(work, rng.normal(size=(4000, 100))) for work in works.values()] for _ in range(6)
    ]
    costs = np.median(rounds[1:], 0)
    for name, each in zip(works, costs, strict=True):
        print(f"{name:14} {each:6.1f} µs a row, {each / costs[0]:5.1f} times ours")

    one_row_at_a_time()


if __name__ == "__main__":
    main()
