"""The default method as a user calibrates it: true ARL and delay on the paper's ten changes."""

import argparse
from itertools import count

import numpy as np
from scipy.signal import lfilter
from scipy.stats import gmean

from benchmarks.curves import ARL, CHANGE_AT, HORIZON
from benchmarks.published_report import PUBLISHED
from benchmarks.scenarios import SCENARIOS
from nncusum_stream import Detector, Profile, calibrate
from nncusum_stream.detection.learners.strides import STRIDE

REFERENCE_ROWS = 15_000  # after the paper's study
FALSE_ALARMS, RUNS, BLOCK = 60, 40, 250


def rows_until_alarm(detector: Detector, source, rng: np.random.Generator, most: int) -> int:
    """Counted from where the detector stands. `most` if there is no alarm by then."""
    first = detector.count
    while detector.count - first < most:
        if events := detector.update(source.sample(rng, BLOCK)):
            return events[0].index + 1 - first
    return most


def true_arl(profile: Profile, normal, rng: np.random.Generator) -> float:
    """A run with no alarm counts as ending in one, so this errs low."""
    detectors = map(profile.detector, range(FALSE_ALARMS))
    return float(np.mean([rows_until_alarm(each, normal, rng, 20 * ARL) for each in detectors]))


def mean_delay(profile: Profile, normal, changed, rng: np.random.Generator) -> float:
    delays, seeds = [], count()
    while len(delays) < RUNS:
        detector = profile.detector(seed := next(seeds))
        if not detector.update(normal.sample(rng, CHANGE_AT + seed % STRIDE)):
            delays.append(rows_until_alarm(detector, changed, rng, HORIZON))
    return float(np.mean(delays))


def delay_by_autocorrelation(correlation: float) -> float:
    """Half a standard deviation in one of 10 features, with references of 10,000 rows."""
    rng, delays = np.random.default_rng(0), []

    def rows(count: int) -> np.ndarray:
        noise = rng.normal(size=(count, 10))
        return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=0)

    for _ in range(10):
        profile = calibrate(rows(10_000))
        for feature in range(10):
            stream = rows(CHANGE_AT + HORIZON)
            stream[CHANGE_AT:, feature] += 0.5
            alarms = (event.index - CHANGE_AT for event in profile.detector().update(stream))
            delays.append(next((delay for delay in alarms if delay >= 0), HORIZON))
    return float(np.mean(delays))


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    print("| Change | True ARL | Delay | Published NN-CUSUM |\n| --- | ---: | ---: | ---: |")
    gains = []
    for name, (normal, changed) in SCENARIOS.items():
        rng = np.random.default_rng(0)
        profile = calibrate(normal.sample(rng, REFERENCE_ROWS), ARL)
        arl, delay = true_arl(profile, normal, rng), mean_delay(profile, normal, changed, rng)
        published = PUBLISHED[name][0]
        gains.append(published / delay)
        print(f"| {name.capitalize()} | {arl:,.0f} | {delay:,.1f} | {published:,.0f} |", flush=True)
    print(f"\n{gmean(gains):.1f} times sooner, as a geometric mean")
    for correlation in 0, 0.05, 0.2, 0.35, 0.5:
        print(f"Autocorrelation {correlation}: {delay_by_autocorrelation(correlation):,.0f} rows")


if __name__ == "__main__":
    main()
