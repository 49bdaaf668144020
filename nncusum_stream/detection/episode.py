"""How long a change lasts.

The CUSUM starts again after each crossing, so a lasting change crosses again and again. The
first crossing is the alarm and the rest confirm it. When confirmations stop for much longer
than they have ever paused, the stream has recovered.
"""

from dataclasses import dataclass

SHORTEST_PATIENCE = 30
SETTLING = 100
"""Rows after an alarm in which whatever else moves is part of the same change."""

_LONGEST_PATIENCE = 3000
_RELAPSE = 300


@dataclass
class Episode:
    alarmed: int  # the row of the latest change event
    confirmed: int  # the row of the latest crossing
    crossings: int
    total_gap: int
    longest_gap: int
    hurried: int = 0  # crossings in a row that came far sooner than usual

    @classmethod
    def begin(cls, index: int, climb: int, pause: int = 0) -> "Episode":
        """`pause` is how long ago the last change ended, if this may be the same one."""
        return cls(index, index, 1, climb, pause if pause < _RELAPSE else 0)

    @property
    def deadline(self) -> int:
        """The row at which the stream has recovered, unless a crossing comes first."""
        usual = self.total_gap / self.crossings
        patience = max(usual * (3 + 4 / self.crossings), 2.5 * self.longest_gap)
        return self.confirmed + int(min(max(patience, SHORTEST_PATIENCE), _LONGEST_PATIENCE))

    def confirm(self, index: int) -> bool:
        """Count a crossing. True if a faint change has been overtaken by a far plainer one."""
        gap = index - self.confirmed
        usual = self.total_gap / self.crossings
        self.hurried = self.hurried + 1 if usual >= 60 and gap <= usual / 8 else 0
        self.confirmed = index
        if not self.hurried or index - self.alarmed < SETTLING:
            self.crossings += 1
            self.total_gap += gap
            self.longest_gap = max(self.longest_gap, gap)
        return self.hurried >= 3 and index - self.alarmed >= SETTLING
