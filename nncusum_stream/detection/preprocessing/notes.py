"""What a user is told about the reference's columns."""

from collections.abc import Iterable
from enum import Enum


class Finding(Enum):
    EMPTY = "empty in the reference (under 10 values), so not watched"
    CONSTANT = "constant in the reference, so only leaving that value is a change"
    NEARLY_CONSTANT = "nearly constant in the reference, so a stray value is not a change"
    COUNTER = "only rising in the reference, so the rise per observation is watched"
    DUPLICATE = "the same as another feature, so parting from it is a change"
    WILD = "infinite or enormous values in the reference were read as missing"
    GAPS = "some values are missing in the reference and were filled in from the others"


class Findings:
    """Collects the columns of each finding, to be told in one line."""

    def __init__(self) -> None:
        self._columns: dict[Finding, list[str]] = {finding: [] for finding in Finding}

    def add(self, finding: Finding, column: str) -> None:
        self._columns[finding].append(column)

    def notes(self) -> list[str]:
        return [f"{f.value}: {listed(names)}" for f, names in self._columns.items() if names]


def listed(names: Iterable[str]) -> str:
    return ", ".join(names)
