"""Incidents caught and false alarms on labelled real series, with default settings.

FOLDER has a folder for each set, and that an .npz file for each case with three arrays: `train`
(rows, features) is the reference, `test` the stream, and `label` flags the stream's incident rows.
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nncusum_stream import Event, ReferenceWarning, calibrate
from nncusum_stream.detection.numerics.arrays import runs

GRACE = 50  # rows after an incident in which a change still catches it


class Case(NamedTuple):
    reference: np.ndarray
    stream: np.ndarray
    incident: np.ndarray  # a flag for each row of the stream

    @classmethod
    def read(cls, path: Path) -> "Case":
        with np.load(path) as arrays:
            if lacking := {"train", "test", "label"} - set(arrays):
                raise SystemExit(f"{path} has no array named {' or '.join(sorted(lacking))}")
            reference, stream = (np.ascontiguousarray(arrays[n], float) for n in ("train", "test"))
            return cls(reference, stream, arrays["label"].astype(bool))


def default_events(case: Case) -> list[Event]:
    return calibrate(case.reference).detector().update(case.stream)


def tally(events: list[Event], incident: np.ndarray) -> Counter:
    """A further change in an incident is a repeat, and a change outside all of them is false."""
    alarms = np.array([event.index for event in events if event.kind == "change"], int)
    inside = [(alarms >= first) & (alarms < end + GRACE) for first, end in runs(incident)]
    explained = int(np.any(inside, 0).sum()) if inside else 0
    caught = sum(bool(flags.any()) for flags in inside)
    changed = np.zeros(len(incident), bool)
    for event in events:
        changed[event.index :] = event.kind == "change"
    return Counter(
        incidents=len(inside),
        caught=caught,
        false=len(alarms) - explained,
        repeats=max(explained - caught, 0),
        normal=int((~incident).sum()),
        changed=int((changed & ~incident).sum()),
    )


def f1(count: Counter) -> float:
    return 2 * count["caught"] / max(count["caught"] + count["incidents"] + count["false"], 1)


def by_set(
    folder: Path, detect: Callable[[Case], list[Event]] = default_events
) -> Iterator[tuple[str, Counter]]:
    names = sorted({path.parent.name for path in folder.glob("*/*.npz")})
    if not names:
        raise SystemExit(f"no folder in {folder} holds an .npz file")
    for name in names:
        cases = map(Case.read, sorted((folder / name).glob("*.npz")))
        yield name, sum((tally(detect(case), case.incident) for case in cases), Counter())


def _line(name: str, count: Counter, score: float) -> str:
    in_change = count["changed"] / max(count["normal"], 1)
    return (
        f"| {name} | {score:.2f} | {count['caught']} of {count['incidents']} | {count['false']}"
        f" | {count['repeats']} | {count['normal']:,} | {in_change:.0%} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    folder, counts = parser.parse_args().folder, []
    warnings.simplefilter("ignore", ReferenceWarning)
    print("| Set | F1 | Caught | False | Repeats | Normal rows | Of those, in a change |")
    print("| --- |" + " ---: |" * 6)
    for name, count in by_set(folder):
        counts.append(count)
        print(_line(name, count, f1(count)), flush=True)
    print(_line("All", sum(counts, Counter()), np.mean([f1(count) for count in counts])))


if __name__ == "__main__":
    main()
