"""This module defines a batch of one stream's rows, with the Kafka record that each came from."""

import msgspec
import numpy as np

from nncusum_stream.tabular.table import Table

BYTES_PER_VALUE = np.dtype(float).itemsize


class RowBatch(msgspec.Struct, array_like=True):
    """A RowBatch holds consecutive rows of one stream. Each list has an item for each row."""

    values: bytearray = msgspec.field(default_factory=bytearray)  # (rows, features) of float64
    offsets: list[int] = []  # of the row's record
    timestamps: list[int | None] = []  # of the row's record, in milliseconds
    row_numbers: list[int] = []  # of the row within its record
    times: list[float] = []  # of the row, in seconds. Empty if the detector uses no times

    def __len__(self) -> int:
        return len(self.offsets)

    def extend(self, other: "RowBatch") -> None:
        self.values += other.values
        self.offsets += other.offsets
        self.timestamps += other.timestamps
        self.row_numbers += other.row_numbers
        self.times += other.times

    def part(self, first: int, end: int) -> "RowBatch":
        """Return a copy of the rows from `first` up to, but not including, `end`."""
        row_bytes = len(self.values) // max(len(self), 1)
        rows = slice(first, end)
        lists = self.offsets[rows], self.timestamps[rows], self.row_numbers[rows], self.times[rows]
        return RowBatch(self.values[row_bytes * first : row_bytes * end], *lists)

    @property
    def table(self) -> Table:
        """The values as (rows, features), with their times if every row has one."""
        values = np.frombuffer(self.values).reshape(len(self.offsets), -1)
        return Table(values, np.array(self.times) if len(self.times) == len(values) else None)
