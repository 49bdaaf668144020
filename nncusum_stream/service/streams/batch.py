"""Some of one stream's rows, with where each came from."""

import msgspec
import numpy as np

from nncusum_stream.tabular.table import Table


class RowBatch(msgspec.Struct, array_like=True):
    """It is stored as it is, in a journal."""

    values: bytearray = msgspec.field(default_factory=bytearray)  # float64, row by row
    offsets: list[int] = []  # of their records
    timestamps: list[int | None] = []
    places: list[int] = []  # among their records' rows
    times: list[float] = []  # in seconds, and only if they are of use

    def __len__(self) -> int:
        return len(self.offsets)

    def extend(self, other: "RowBatch") -> None:
        self.values += other.values
        self.offsets += other.offsets
        self.timestamps += other.timestamps
        self.places += other.places
        self.times += other.times

    def part(self, first: int, end: int) -> "RowBatch":
        size, rows = len(self.values) // max(len(self), 1), slice(first, end)
        lists = self.offsets[rows], self.timestamps[rows], self.places[rows], self.times[rows]
        return RowBatch(self.values[size * first : size * end], *lists)

    @property
    def table(self) -> Table:
        values = np.frombuffer(self.values).reshape(len(self.offsets), -1)
        return Table(values, np.array(self.times) if len(self.times) == len(values) else None)
