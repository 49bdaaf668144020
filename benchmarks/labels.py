"""How often a fault that comes back gets its label, and how often another fault gets it wrongly.

Each simulated stream has every kind of fault twice, at sizes that differ by up to a third. The
first time is labelled. Half of the streams choose the limits in `labels.py`, and half test them.
"""

import warnings
from collections import Counter
from dataclasses import asdict
from itertools import product
from unittest.mock import patch

import numpy as np
from scipy.signal import lfilter

from nncusum_stream import ReferenceWarning, calibrate
from nncusum_stream.service.acceptance import labels

WIDTH, PAUSE, STREAMS = 8, 1500, 40
FAULTS = {  # a shift of each feature, in standard deviations
    "one rises": {0: 5},
    "it falls": {0: -5},
    "it soars": {0: 50},
    "another rises": {1: 5},
    "two rise": {2: 6, 3: 6},
    "one of them and a third": {3: 6, 4: 6},
    "four move": {4: -6, 5: 6, 6: 6, 7: -6},
}


def normal(rng: np.random.Generator, count: int, carried: float) -> np.ndarray:
    shocks = rng.normal(size=(count, WIDTH))
    return lfilter([np.sqrt(1 - carried**2)], [1, -carried], shocks, axis=0)


def first_alarms(seed: int) -> list[tuple[str, dict | None]]:
    """Each fault of one stream, with the change that it raised. Odd pairs of seeds are series."""
    rng, carried = np.random.default_rng(seed), 0.7 * (seed // 2 % 2)
    detector = calibrate(normal(rng, 4000, carried)).detector()
    alarms = []
    for name in [*rng.permutation(list(FAULTS)), *rng.permutation(list(FAULTS))]:
        rows, length = normal(rng, PAUSE, carried), rng.choice([20, 200])
        size = rng.uniform(0.85, 1.15)
        for column, shift in FAULTS[name].items():
            rows[100 : 100 + length, column] += size * shift
        changes = [event for event in detector.update(rows) if event.kind == "change"]
        alarms.append((name, asdict(changes[0]) if changes else None))
    return alarms


def tally(streams: list[list[tuple[str, dict | None]]]) -> Counter:
    count = Counter()
    for alarms in streams:
        first = {name: alarm for name, alarm in alarms[: len(FAULTS)] if alarm}
        known = {name: labels.label_from(alarm, name, name, "") for name, alarm in first.items()}
        for name, alarm in alarms[len(FAULTS) :]:
            if alarm and name in known:
                others = [label for other, label in known.items() if other != name]
                count["repeats"] += 1
                count["named"] += labels.matching_name(alarm, known.values()) == name
                count["misnamed"] += labels.matching_name(alarm, others) is not None
    return count


def main() -> None:
    warnings.simplefilter("ignore", ReferenceWarning)
    streams = [first_alarms(seed) for seed in range(STREAMS)]
    print("| Overlap | Severity ratio | Named | Misnamed | Other half: named | Misnamed |")
    print("|" + " ---: |" * 6)
    for overlap, ratio in product((0.6, 0.7, 0.8, 0.9), (2, 3, 5)):
        with patch.multiple(labels, MIN_OVERLAP=overlap, MAX_SEVERITY_RATIO=ratio):
            halves = tally(streams[::2]), tally(streams[1::2])
        cells = [f"{h[what]} of {h['repeats']}" for h in halves for what in ("named", "misnamed")]
        print("|", " | ".join([str(overlap), str(ratio), *cells]), "|")


if __name__ == "__main__":
    main()
