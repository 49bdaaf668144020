"""This module parses the kind that a user declares for a column. Settings import it: no numpy."""

from typing import NamedTuple

DEGREES = 360.0
MAX_CODES = 2  # for no data, in one column: one at each end of its range
_KINDS = "plain", "gauge", "counter", "angle", "held", "code"
_HELP = "choose from plain, gauge, counter, angle[:TURN], held, code and no-data:VALUE, joined by +"


class DeclaredKind(NamedTuple):
    kind: str | None = None  # None leaves it to calibration
    turn: float = DEGREES  # a full one, for an angle
    no_data: tuple[float, ...] = ()

    @classmethod
    def parse(cls, name: str, text: str) -> "DeclaredKind":
        """Parse the declaration for the column `name`.

        >>> DeclaredKind.parse("hour", "angle:24+no-data:-1")
        DeclaredKind(kind='angle', turn=24.0, no_data=(-1.0,))
        """
        declared = cls()
        try:
            for part in str(text).split("+"):
                declared = declared._with_part(part.strip())
        except ValueError:
            raise ValueError(f"{name} cannot be of the kind {text!r}: {_HELP}") from None
        return declared

    def _with_part(self, part: str) -> "DeclaredKind":
        word, _, number = part.partition(":")
        if word == "no-data" and len(self.no_data) < MAX_CODES:
            return self._replace(no_data=(*self.no_data, float(number)))
        if self.kind or word not in _KINDS:
            raise ValueError
        if not number:
            return self._replace(kind=word)
        if word == "angle" and 0 < float(number) < 1e30:
            return self._replace(kind=word, turn=float(number))
        raise ValueError

    def is_a(self, kind: str, detected: bool) -> bool:
        """Return whether the column is of this kind: as declared, or else as `detected`."""
        if self.kind == "gauge":  # that says only that it is no counter
            return detected and kind != "counter"
        return detected if self.kind is None else self.kind == kind
