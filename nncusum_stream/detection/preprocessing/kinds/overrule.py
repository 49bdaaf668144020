"""What a user says a column is. Settings check it without loading the numerics."""

from typing import NamedTuple

DEGREES = 360.0
_KINDS = "plain", "counter", "angle", "held", "code"
_HELP = "choose from plain, counter, angle, angle:TURN, held, code and no-data:VALUE, joined by +"


class Told(NamedTuple):
    kind: str | None = None  # None leaves it to calibration
    turn: float = DEGREES
    no_data: tuple[float, ...] = ()

    @classmethod
    def parse(cls, name: str, text: str) -> "Told":
        """
        >>> Told.parse("hour", "angle:24+no-data:-1")
        Told(kind='angle', turn=24.0, no_data=(-1.0,))
        """
        told = cls()
        try:
            for word, _, number in (part.strip().partition(":") for part in str(text).split("+")):
                if word == "no-data" and len(told.no_data) < 2:
                    told = told._replace(no_data=(*told.no_data, float(number)))
                elif word == "angle" and not told.kind and 0 < float(number or DEGREES) < 1e30:
                    told = told._replace(kind=word, turn=float(number or DEGREES))
                elif word in _KINDS and not (told.kind or number):
                    told = told._replace(kind=word)
                else:
                    raise ValueError
        except ValueError:
            raise ValueError(f"{name} cannot be of the kind {text!r}: {_HELP}") from None
        return told

    def is_a(self, kind: str, found: bool) -> bool:
        return found if self.kind is None else self.kind == kind
