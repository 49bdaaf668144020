"""What a user is told about the reference's columns."""

from collections.abc import Iterable
from enum import Enum


class ColumnTrait(Enum):
    """Each is a word for `Profile.kinds`, and a sentence for the warnings."""

    EMPTY = "empty", "empty in the reference (under 10 values), so not watched"
    CONSTANT = "constant", "constant in the reference, so only leaving that value is a change"
    NEARLY_CONSTANT = (
        "nearly constant",
        "nearly constant in the reference, so a stray value is not a change",
    )
    COUNTER = "counter", "only rising in the reference, so the rise per observation is watched"
    ANGLE = "angle", "an angle, so its ends lie side by side"
    HELD = "held", "held between refreshes, so only those count, and their stopping is a change"
    CODE = "code", "a few whole numbers, so one that the reference lacks is a change"
    NO_DATA = "no-data", "a code for no data is read as missing"
    DUPLICATE = "duplicate", "the same as another feature, so parting from it is a change"
    COLLINEAR = "collinear", "collinear, so breaking their relation is a change"
    WILD = "wild values", "infinite or enormous values in the reference were read as missing"
    GAPS = "gaps", "some values are missing in the reference and were filled in from the others"
    SPARSE = "sparse", "mostly missing in the reference, so judged by the values that come"
    CYCLE = "cycle", "following a cycle, so judged against what is due"
    STATES = "states", "switching between operating states, so judged within each"
    TREND = "trend", "rising or falling steadily, so that is expected to go on"
    DEPENDENT = "dependent", ""
    IGNORED = "ignored", ""


class ColumnTraits:
    def __init__(self) -> None:
        self._found: dict[ColumnTrait, list[tuple[str, str]]] = {
            finding: [] for finding in ColumnTrait
        }

    def add(self, finding: ColumnTrait, column: str, detail: str = "") -> None:
        self._found[finding].append((column, detail))

    def notes(self) -> list[str]:
        """A line for each finding. Neighbours with the same detail share it."""
        notes = []
        for finding, found in self._found.items():
            following = [*(detail for _, detail in found[1:]), ""]
            named = [
                _with(name, "" if detail == after else detail)
                for (name, detail), after in zip(found, following, strict=False)
            ]
            if named and (sentence := finding.value[1]):
                notes.append(f"{sentence}: {listed(named)}")
        return notes

    def by_column(self) -> dict[str, list[str]]:
        words: dict[str, list[str]] = {}
        for finding, found in self._found.items():
            for name, detail in found:
                words.setdefault(name, []).append(_with(finding.value[0], detail))
        return words


def listed(names: Iterable[str]) -> str:
    return ", ".join(names)


def _with(text: str, detail: str) -> str:
    return f"{text} ({detail})" if detail else text
