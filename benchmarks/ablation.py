"""What each scorer is worth: the delay without it, and the real incidents that go unseen.

A scorer is silenced in a profile that was calibrated with all of them, so the others' thresholds
stay as they were.
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partialmethod
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks import series
from benchmarks.cases import CASES, HORIZON
from nncusum_stream import Profile, ReferenceWarning, calibrate
from nncusum_stream.detection.memory.memories import Memories
from nncusum_stream.detection.methods.bank import MEMORY
from nncusum_stream.detection.methods.independent import IndependentEnsemble
from nncusum_stream.detection.methods.series import SeriesEnsemble

SCORERS = [*IndependentEnsemble.SCORERS, *SeriesEnsemble.SCORERS]
NAMES = [*dict.fromkeys(scorer.name for scorer in SCORERS), MEMORY]
NOTHING = ""  # is left out
_BLOCK = 100  # rows, so that a run ends soon after its alarm


@contextmanager
def without(name: str) -> Iterator[None]:
    def silent(scorer, score, *arguments):
        return np.zeros_like(score(scorer, *arguments))

    with ExitStack() as stack:
        if name == MEMORY:
            stack.enter_context(patch.object(Memories, "begin_training_set"))
        for scorer in SCORERS:
            if scorer.name == name:
                stack.enter_context(
                    patch.object(scorer, "score", partialmethod(silent, scorer.score))
                )
        yield


def delay(profile: Profile, rows: np.ndarray, seed: int) -> int:
    """A change that is never raised counts as the horizon."""
    detector, onset = profile.detector(seed), len(rows) - HORIZON
    detector.update(rows[:onset])
    for block in np.split(rows[onset:], HORIZON // _BLOCK):
        for event in detector.update(block):
            if event.kind == "change":
                return event.index + 1 - onset
    return HORIZON


def _left_out_of(profile: Profile, names: list[str]) -> list[str]:
    """Those of the names that it has."""
    own = {scorer.name for each in profile._model.ensembles for scorer in each.scorers}
    return [NOTHING, *(name for name in names if name in own or name == MEMORY)]


def delays(case: str, names: list[str], runs: int) -> dict[str, float]:
    """The mean, by the scorer that is left out."""
    reference, stream = CASES[case]
    profile = calibrate(reference(np.random.default_rng(0)))
    streams = [stream(np.random.default_rng([1, run])) for run in range(runs)]
    means = {}
    for name in _left_out_of(profile, names):
        with without(name):
            means[name] = np.mean([delay(profile, rows, run) for run, rows in enumerate(streams)])
    return means


def tallies(folder: Path, names: list[str]) -> dict[str, Counter]:
    """Over all the real series, by the scorer that is left out."""
    totals = {name: Counter() for name in [NOTHING, *names]}
    for path in sorted(folder.glob("*/*.npz")):
        case, counts = series.Case.read(path), {}
        profile = case.profile()
        for name in _left_out_of(profile, names):
            with without(name):
                counts[name] = case.tally(profile)
        for name, total in totals.items():
            total.update(counts.get(name, counts[NOTHING]))
    return totals


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", metavar="FOLDER", help="of real series")
    parser.add_argument("--runs", type=int, default=8)
    parser.add_argument("--scorers", nargs="+", choices=NAMES, default=NAMES, metavar="NAME")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES), metavar="CASE")
    given = parser.parse_args()
    warnings.simplefilter("ignore", ReferenceWarning)
    if given.folder and not any(given.folder.glob("*/*.npz")):
        raise SystemExit(f"no folder in {given.folder} holds an .npz file")
    found = {case: delays(case, given.scorers, given.runs) for case in given.cases}
    real = tallies(given.folder, given.scorers) if given.folder else {}
    print("| Left out | Missed most in | Delay | Without it | Real: caught | False |")
    print("| --- | --- |" + " ---: |" * 4)
    for name in [NOTHING, *given.scorers]:
        costs = {
            case: means[name] / means[NOTHING] for case, means in found.items() if name in means
        }
        cells = [f"`{name}`" if name else "Nothing", "", "", ""]
        if max(costs.values(), default=1) > 1:
            case = max(costs, key=costs.get)
            cells[1:] = case, f"{found[case][NOTHING]:,.0f}", f"{found[case][name]:,.0f}"
        cells += [real[name][count] if real else "" for count in ("caught", "false")]
        print("|", " | ".join(map(str, cells)), "|")


if __name__ == "__main__":
    main()
