"""What is stored of a stream: now and then its whole state, and in between a journal of its rows.

A detector is tens of kilobytes, and most keys send a few rows between two checkpoints. Reading the
journal's rows again gives the same detector, bit for bit.
"""

import zlib
from typing import Any

import msgspec

from nncusum_stream.detection.lifecycle.score import DEFAULT_ALARM_AT
from nncusum_stream.formats.readings.assembly import Assembler
from nncusum_stream.serde.schema import stored_names
from nncusum_stream.service.streams.batch import RowBatch
from nncusum_stream.service.streams.offset_index import OffsetIndex
from nncusum_stream.service.streams.snapshots import AlarmSnapshot
from nncusum_stream.store.values import dump

# By judgement. They bound the time to load a stream, and what it takes in Redis.
_MOST_ROWS = 500
_MOST_PAGES = 100
_MOST_BYTES = 64_000

NOT_BEGUN = -1, False


class StreamState(OffsetIndex, msgspec.Struct, rename=stored_names("stream")):
    digest: str = ""  # of the reference version that the detector belongs to
    detector: bytes = b""  # empty if it has read nothing
    memories: bytes = b""  # apart from the detector, which is of no use without its version
    learning: list[Any] = []  # rows, under --learn-first
    timestamps: list[int | None] = []  # of the last of those rows
    assembler: Assembler | None = None  # if it has had readings
    began: tuple[int, bool] = NOT_BEGUN  # the detector's count at first, and if it was changed
    accepted: list[str] = []  # the states that the detector has besides the first
    held: RowBatch | None = None  # rows that have no profile yet
    is_new_key: bool = False  # whether it learns, or has learned, a profile beside a version's
    snapshots: list[AlarmSnapshot] = []
    alarm_at: float = DEFAULT_ALARM_AT  # at which the journal's rows were read


class JournalPage(msgspec.Struct, array_like=True):
    batch: RowBatch
    assembler: Assembler | None


class Journal:
    def __init__(self, key: str) -> None:
        self._unsaved: RowBatch | None = None  # None when the whole state is to be stored
        self._pages = self._rows = self._bytes = 0
        # From a half to the whole, or keys of one pace would all be stored whole at once.
        self._share = (1 + zlib.crc32(key.encode()) / 2**32) / 2

    def give_up(self) -> None:
        """Something has happened that rows alone would not bring back."""
        self._unsaved = None

    def begin(self, pages: int = 0, rows: int = 0, size: int = 0) -> None:
        """After a state, and so much of a journal."""
        self._unsaved, self._pages, self._rows, self._bytes = RowBatch(), pages, rows, size

    def add(self, batch: RowBatch) -> None:
        if self._unsaved is None:
            return
        self._rows += len(batch.offsets)
        self._bytes += len(batch.values)
        if self._rows > self._share * _MOST_ROWS or self._bytes > self._share * _MOST_BYTES:
            self._unsaved = None
        else:
            self._unsaved.extend(batch)

    def page(self, assembler: Assembler | None) -> tuple[int, bytes] | None:
        """The next, with its number. None if it is time for the whole state."""
        if self._unsaved is None or self._pages >= self._share * _MOST_PAGES:
            return None
        data = dump(JournalPage(self._unsaved, assembler))
        self._bytes += len(data) - len(self._unsaved.values)
        self._unsaved, self._pages = RowBatch(), self._pages + 1
        return self._pages - 1, data
