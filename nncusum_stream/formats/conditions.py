"""One condition of `--where`. Settings check them without loading the numerics."""

import re
from typing import NamedTuple, Self


class Condition(NamedTuple):
    field: str
    value: str
    is_wanted: bool

    @classmethod
    def parse(cls, text: str) -> Self:
        """
        >>> Condition.parse("type != heartbeat")
        Condition(field='type', value='heartbeat', is_wanted=False)
        """
        if not (found := re.fullmatch(r"([^=]*[^=!\s])\s*(!?)==?(.*)", text.strip(), re.S)):
            raise ValueError(f"{text!r} is not of the form field=value or field!=value")
        return cls(found[1], found[3].strip(), not found[2])
