"""One reader for every file: its rows, in order of time, each with its key."""

import os
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, islice

from nncusum_stream.formats.exports import arrangement
from nncusum_stream.formats.exports.contents import Contents
from nncusum_stream.formats.exports.parts import FilePart, LocatedRow
from nncusum_stream.formats.exports.readings import Readings
from nncusum_stream.formats.extraction import ExtractedRows, RowExtractor
from nncusum_stream.formats.producers.sample import Samples
from nncusum_stream.formats.selection import Fields
from nncusum_stream.tabular.cells import RecordError, fold
from nncusum_stream.tabular.rows import FlatRows

# Rows that are read ahead, to see how a file is arranged. By judgement.
_AHEAD = 2000
_AHEAD_IN_A_PIPE = 50  # fewer than finding a table's header has taken already


class RowFile:
    """Iterating gives its rows. `"-"` is standard input.

    The kind of file is told from its content. Any fault is a `ValueError` that names the file.
    """

    def __init__(
        self,
        path: str,
        decimal: str | None = None,
        encoding: str | None = None,
        extractor: RowExtractor | None = None,
    ) -> None:
        self.name = "standard input" if path == "-" else path
        self.is_regular = path != "-" and (os.path.isfile(path) or not os.path.exists(path))
        """Whether it can be read twice, unlike a pipe."""
        self.notes: list[str] = []
        """What a user should be told of how it was read."""
        self._extractor = extractor or RowExtractor()
        self._contents = Contents(path, decimal, encoding, self._extractor.columns, self._note)
        self._readings = Readings()

    @property
    def fraction(self) -> float:
        """How much has been read, where the size is known."""
        return self._contents.fraction

    @property
    def has_header(self) -> bool:
        return self._contents.has_header

    @property
    def is_table(self) -> bool:
        return self._contents.is_table

    def __iter__(self) -> Iterator[LocatedRow]:
        with self._named_errors():
            self._readings = Readings()
            yield from self._rows(self._shaped())

    def as_records(self) -> Iterator[tuple[LocatedRow, bytes | None]]:
        """Its rows, but a producer's own JSON stays as it was written, and has only its key.

        So it reaches a worker as it would from that producer.
        """
        with self._named_errors():
            self._readings, shaped = Readings(), self._shaped()
            first = list(islice(shaped, 1))
            is_own = first and first[0][0].text and first[0][1].is_recognised
            if not is_own or self._extractor.where or self._extractor.narrow:
                yield from ((placed, None) for placed in self._rows(chain(first, shaped)))
                return
            for part, each in chain(first, shaped):
                keys = {*each.readings, *(key for key, _ in each.rows)}
                if not part.text:
                    yield from ((LocatedRow(part.place, row, key), None) for key, row in each.rows)
                elif keys:
                    yield (
                        LocatedRow(part.place, {}, keys.pop() if len(keys) == 1 else None),
                        part.text,
                    )

    @contextmanager
    def _named_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise ValueError(f"{self.name}: {error.strerror or error}") from None
        except (ValueError, EOFError, LookupError, zlib.error) as error:
            raise ValueError(f"{self.name}: {error}") from None

    def _note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def _shaped(self) -> Iterator[tuple[FilePart, ExtractedRows]]:
        parts = iter(self._contents)
        first = list(islice(parts, 1))
        parts, extractor = self._arranged(chain(first, parts))
        for part in parts:
            try:
                yield part, extractor.shape(part.value)
            except RecordError as error:
                raise ValueError(f"{part.place}: {error}") from None

    def _arranged(self, parts: Iterator[FilePart]) -> tuple[Iterator[FilePart], RowExtractor]:
        """Oldest first, and with the shaping that a long table needs."""
        extractor, contents = self._extractor, self._contents
        if contents.is_live and not contents.is_table:
            return parts, extractor
        parts = chain.from_iterable(map(self._row_by_row, parts))
        ahead = list(islice(parts, _AHEAD_IN_A_PIPE if contents.is_live else _AHEAD))
        rows = _plain_rows(ahead)
        if not (time := arrangement.time_field(rows)):
            return chain(ahead, parts), extractor
        narrow = extractor.narrow
        if not (narrow or extractor.literal):
            taken = frozenset(map(fold, [*extractor.key_fields, *extractor.roots]))
            narrow = arrangement.long_form(rows, time, taken)
        is_backwards = arrangement.runs_backwards(rows, time)
        if is_backwards or (narrow and not contents.is_live):
            rows = _plain_rows(ahead := [*ahead, *parts])
        if is_backwards:
            self._note(
                "the newest row is first, so it is read from its end, and rows count from there"
            )
            ahead.reverse()
        if narrow and not extractor.narrow:
            if not arrangement.has_several_names(rows, narrow):
                return chain(ahead, parts), extractor
            self._note(
                f"each line is one reading, so each {narrow.name_field} is a feature;"
                f" --key-field {narrow.name_field} makes each a stream"
            )
        self._readings.holds_values = bool(narrow) and arrangement.is_home_assistant(rows[0])
        return chain(ahead, parts), replace(
            extractor, narrow=narrow and arrangement.fitted(narrow, rows)
        )

    def _row_by_row(self, part: FilePart) -> list[FilePart]:
        """JSON that is plain rows as a part for each."""
        if isinstance(part.value, FlatRows | Samples):
            return [part]
        try:
            shaped = RowExtractor(literal=self._extractor.literal).shape(part.value)
        except RecordError:
            return [part]  # to be refused, or passed over, in its turn
        if shaped.is_recognised:
            return [part]
        if len(shaped.rows) == 1:
            return [FilePart(part.place, FlatRows([shaped.rows[0][1]]))]
        rows = (row for _, row in shaped.rows)
        return [
            FilePart(f"{part.place}, row {index}", FlatRows([row]))
            for index, row in enumerate(rows)
        ]

    def _rows(self, shaped: Iterable[tuple[FilePart, ExtractedRows]]) -> Iterator[LocatedRow]:
        readings, count, passed_over = self._readings, 0, 0
        for part, each in shaped:
            rows = [LocatedRow(part.place, row, key) for key, row in each.rows]
            readings.collect(each)
            if self._contents.is_live:
                rows += readings.closed()
            count, passed_over = count + len(rows), passed_over + each.passed_over
            yield from rows
        rest = readings.closed(finish=True)
        if not (count or rest):
            raise ValueError(
                "--where passes over all its rows" if passed_over else "there are no rows in it"
            )
        if late := readings.late:
            self._note(
                f"{late:,} readings came twice, or too late for their rows, and were not used"
            )
        yield from rest


def _plain_rows(parts: Iterable[FilePart]) -> list[Fields]:
    rows = (row for part in parts if isinstance(part.value, FlatRows) for row in part.value)
    return [row for row in rows if isinstance(row, dict)]
