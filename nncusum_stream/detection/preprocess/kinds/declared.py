"""What a user says a column is. Settings check it without loading the numerics."""

from typing import NamedTuple

DEGREES = 360.0
_KINDS = "plain", "counter", "angle", "held", "code"
_HELP = "choose from plain, counter, angle, angle:TURN, held, code and no-data:VALUE, joined by +"


class DeclaredKind(NamedTuple):
    kind: str | None = None  # None leaves it to calibration
    turn: float = DEGREES
    no_data: tuple[float, ...] = ()

    @classmethod
    def parse(cls, name: str, text: str) -> "DeclaredKind":
        """
        >>> DeclaredKind.parse("hour", "angle:24+no-data:-1")
        Told(kind='angle', turn=24.0, no_data=(-1.0,))
        """
        declared = cls()
        try:
            for word, _, number in (part.strip().partition(":") for part in str(text).split("+")):
                if word == "no-data" and len(declared.no_data) < 2:
                    declared = declared._replace(no_data=(*declared.no_data, float(number)))
                elif word == "angle" and not declared.kind and 0 < float(number or DEGREES) < 1e30:
                    declared = declared._replace(kind=word, turn=float(number or DEGREES))
                elif word in _KINDS and not (declared.kind or number):
                    declared = declared._replace(kind=word)
                else:
                    raise ValueError
        except ValueError:
            raise ValueError(f"{name} cannot be of the kind {text!r}: {_HELP}") from None
        return declared

    def is_a(self, kind: str, found: bool) -> bool:
        return found if self.kind is None else self.kind == kind
