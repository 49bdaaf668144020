"""Where and when a stream's latest rows came."""

from bisect import bisect_right

import msgspec

from nncusum_stream.serde.schema import stored_names
from nncusum_stream.service.streams.batch import RowBatch

_KEPT = 600  # breaks and times. Derived: more than a detector's history


class OffsetIndex(msgspec.Struct, rename=stored_names("stream")):
    # Offsets rise with the row index, except at these breaks.
    indices: list[int] = []
    offsets: list[int] = []
    moments: list[float | None] = []  # of the last rows, in seconds

    def follow(self, first: int, batch: RowBatch) -> None:
        """Its first row has the index `first`."""
        indices, offsets = self.indices, self.offsets
        lead = offsets[-1] - indices[-1] if indices else None
        for index, offset in enumerate(batch.offsets, first):
            if offset - index != lead:
                lead = offset - index
                indices.append(index)
                offsets.append(offset)
        self.moments += batch.times or [t and t / 1000 for t in batch.timestamps]

    def trim(self) -> None:
        del self.indices[:-_KEPT], self.offsets[:-_KEPT], self.moments[:-_KEPT]

    def onset_offset(self, onset: int, index: int) -> int:
        """Exact within the last breaks before row `index`; for an older onset, the oldest's."""
        oldest = max(bisect_right(self.indices, index) - _KEPT, 0)
        at = bisect_right(self.indices, onset) - 1
        return self.offsets[oldest] if at < oldest else self.offsets[at] + onset - self.indices[at]
