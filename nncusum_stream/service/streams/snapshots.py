"""A few features' rows around an alarm, beside what was due, for the live page."""

import zlib
from collections.abc import Sequence

import msgspec
import numpy as np

from nncusum_stream.detection.api.detector import Detector
from nncusum_stream.detection.events import Event
from nncusum_stream.detection.numerics.arrays import Array
from nncusum_stream.serde.schema import stored_names

# All by judgement, against the size of a checkpoint.
MOST_SNAPSHOTS = 5  # of one stream
SHOWN_FEATURES = 3
_BEFORE, _AFTER = 200, 100  # rows around the alarm


class AlarmSnapshot(msgspec.Struct, rename=stored_names("picture")):
    event: Event
    end: int = 0  # the index after its last row
    views: bytes = b""  # (features, 3, rows) as deflated float64, from `Trace.views`
    moments: list[float | None] = []
    is_final: bool = False

    @property
    def names(self) -> list[str]:
        return [feature.name for feature in self.event.features[:SHOWN_FEATURES]]

    @property
    def table(self) -> Array:
        """As `Trace.views`."""
        return np.frombuffer(zlib.decompress(self.views)).reshape(len(self.names), 3, -1).T

    def is_due(self, count: int) -> bool:
        """It is taken at the alarm, and again once the rows after that have come."""
        return not self.is_final and (not self.end or count >= self.event.index + _AFTER)

    def take(self, detector: Detector, names: Sequence[str], moments: list[float | None]) -> None:
        """`names` are of all the features, and `moments` of the detector's last rows."""
        views = detector.recent()
        first = detector.count - len(views)
        self.is_final = detector.count >= self.event.index + _AFTER
        if self.end and first > self.event.index:  # a newer detector, which never saw the alarm
            return
        end = min(self.event.index + _AFTER, detector.count)
        views = views[max(self.event.index - _BEFORE - first, 0) : max(end - first, 0)]
        own = views[:, :, [names.index(name) for name in self.names]]
        self.end, self.views = end, zlib.compress(own.T.tobytes(), 1)
        self.moments = moments[: max(len(moments) - (detector.count - end), 0)][-len(own) :]
