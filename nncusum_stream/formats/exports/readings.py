"""A file's readings on their way to rows. All that are collected together are sorted by time."""

from collections import Counter

from nncusum_stream.formats.exports.parts import LocatedRow
from nncusum_stream.formats.extraction import ExtractedRows, check_series
from nncusum_stream.formats.readings.assembly import Assembler, Reading
from nncusum_stream.tabular.cells import Cell
from nncusum_stream.tabular.labels import TIME


class Readings:
    def __init__(self) -> None:
        self.holds_values = False
        """Whether a value stands until the next, where only changes were written."""
        self._collected: dict[str | None, list[Reading]] = {}
        self._assemblers: dict[str | None, Assembler] = {}
        self._last: dict[str | None, dict[str, Cell]] = {}
        self._counts: Counter[str | None] = Counter()

    @property
    def late(self) -> int:
        return sum(assembler.late for assembler in self._assemblers.values())

    def collect(self, shaped: ExtractedRows) -> None:
        for key, readings in shaped.readings.items():
            self._collected.setdefault(key, []).extend(readings)

    def closed(self, finish: bool = False) -> list[LocatedRow]:
        rows = []
        for key, readings in self._collected.items():
            check_series(readings)
            rows += [
                (key, row) for row in self._assemblers.setdefault(key, Assembler()).add(readings)
            ]
        self._collected = {}
        for key, assembler in self._assemblers.items() if finish else ():
            rows += [(key, row) for row in assembler.finish()]
        rows.sort(key=lambda pair: pair[1][TIME] or 0)
        return [self._placed(key, row) for key, row in rows]

    def _placed(self, key: str | None, row: dict[str, Cell]) -> LocatedRow:
        if self.holds_values:
            row = self._last[key] = self._last.get(key, {}) | row
        self._counts[key] += 1
        return LocatedRow(f"row {self._counts[key] - 1}" + f" of {key}" * bool(key), row, key)
