"""Incidents caught and false alarms on labelled real series, along the dial.

FOLDER has a folder for each set, and that an .npz file for each case with three arrays: `train`
(rows, features) is the reference, `test` the stream, and `label` flags the stream's incident rows.
It may also have `train_times` and `test_times`.
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nncusum_stream import Event, Profile, ReferenceWarning, calibrate
from nncusum_stream.detection.numerics.arrays import runs

GRACE = 50  # rows after an incident in which a change still catches it
CLEAR = 100  # rows after an incident by which the stream should count as normal
DIAL = range(20, 100, 10)
DEFAULT = 50


class Case(NamedTuple):
    reference: np.ndarray
    stream: np.ndarray
    incident: np.ndarray  # a flag for each row of the stream
    reference_times: np.ndarray | None
    times: np.ndarray | None

    @classmethod
    def read(cls, path: Path) -> "Case":
        with np.load(path) as arrays:
            if lacking := {"train", "test", "label"} - set(arrays):
                raise SystemExit(f"{path} has no array named {' or '.join(sorted(lacking))}")
            reference, stream = (np.ascontiguousarray(arrays[n], float) for n in ("train", "test"))
            times = arrays.get("train_times"), arrays.get("test_times")
            return cls(reference, stream, arrays["label"].astype(bool), *times)

    def profile(self) -> Profile:
        return calibrate(self.reference, times=self.reference_times)

    def tally(self, profile: Profile, alarm_at: float = DEFAULT) -> Counter:
        events = profile.detector(alarm_at=alarm_at).update(self.stream, self.times)
        return tally(events, self.incident)


def tally(events: list[Event], incident: np.ndarray) -> Counter:
    """A further change in an incident is a repeat, and a change outside all of them is false."""
    alarms = np.array([event.index for event in events if event.kind == "change"], int)
    inside = [(alarms >= first) & (alarms < end + GRACE) for first, end in runs(incident)]
    explained = int(np.any(inside, 0).sum()) if inside else 0
    caught = sum(bool(flags.any()) for flags in inside)
    changed = np.zeros(len(incident), bool)
    for event in events:
        changed[event.index :] = event.kind == "change"
    ends = [
        end + CLEAR
        for (_, end), flags in zip(runs(incident), inside, strict=True)
        if flags.any() and end + CLEAR < len(incident) and not incident[end : end + CLEAR + 1].any()
    ]
    return Counter(
        incidents=len(inside),
        caught=caught,
        false=len(alarms) - explained,
        repeats=max(explained - caught, 0),
        ended=len(ends),
        cleared=int((~changed[ends]).sum()),
        normal=int((~incident).sum()),
    )


def f1(count: Counter) -> float:
    return 2 * count["caught"] / max(count["caught"] + count["incidents"] + count["false"], 1)


def by_set(folder: Path, names: list[str]) -> Iterator[tuple[str, dict[int, Counter]]]:
    """Each set's counts, by the setting of the dial."""
    found = sorted({path.parent.name for path in folder.glob("*/*.npz")})
    if not found:
        raise SystemExit(f"no folder in {folder} holds an .npz file")
    if lacking := set(names) - set(found):
        raise SystemExit(f"{folder} has no set named {' or '.join(sorted(lacking))}")
    for name in names or found:
        counts = {alarm_at: Counter() for alarm_at in DIAL}
        for case in map(Case.read, sorted((folder / name).glob("*.npz"))):
            profile = case.profile()
            for alarm_at, count in counts.items():
                count.update(case.tally(profile, alarm_at))
        yield name, counts


def _line(name: str, counts: list[Counter]) -> str:
    count, score = sum(counts, Counter()), np.mean([f1(count) for count in counts])
    return (
        f"| {name} | {score:.2f} | {count['caught']} of {count['incidents']} | {count['false']}"
        f" | {count['repeats']} | {count['cleared']} of {count['ended']} | {count['normal']:,} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("sets", nargs="*", metavar="SET", help="all by default")
    given, sets = parser.parse_args(), []
    warnings.simplefilter("ignore", ReferenceWarning)
    print("| Set | F1 | Caught | False | Repeats | Cleared | Normal rows |")
    print("| --- |" + " ---: |" * 6)
    for name, counts in by_set(given.folder, given.sets):
        sets.append(counts)
        print(_line(name, [counts[DEFAULT]]), flush=True)
    for alarm_at in DIAL:
        print(_line(f"All, at {alarm_at}", [counts[alarm_at] for counts in sets]))


if __name__ == "__main__":
    main()
