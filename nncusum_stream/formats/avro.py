"""The most memory that an Avro value can take once read, from its schema and its length.

Avro writes a null in no bytes, so a short record can stand for a billion of them, and fastavro
has no limit of its own.
"""

import math
from typing import Any

_VALUE, _CONTAINER = 40, 250  # bytes of memory, roughly
_LEAST_BYTES = {"null": 0, "float": 4, "double": 8}  # any other takes one or more


class Expansion:
    """`named` holds the parsed schema's named types."""

    def __init__(self, schema: Any, named: dict[str, Any]) -> None:
        self._named, self._per_byte = named, 0.0
        self._records: dict[str, tuple[float, float] | None] = {}
        self.recursive = False
        self._fixed = self._least(schema)[0]

    def most_memory(self, length: int) -> float:
        return self._fixed + self._per_byte * max(length, 1)

    def _least(self, schema: Any) -> tuple[float, float]:
        """The memory and the bytes of a type, without whatever the data chooses or repeats."""
        if isinstance(schema, list):
            for branch in schema:
                self._chosen(branch, 1)
            return _VALUE, 1
        if isinstance(schema, str):
            if schema in self._named:
                return self._least(self._named[schema])
            return _VALUE, _LEAST_BYTES.get(schema, 1)
        match schema["type"]:
            case "array":
                self._chosen(schema["items"], 0)
                return _CONTAINER, 1
            case "map":
                self._chosen(schema["values"], 1)
                return _CONTAINER, 1
            case "record" | "error":
                return self._record(schema)
            case "fixed":
                return _VALUE, schema["size"]
            case other:
                return self._least(other)

    def _record(self, schema: Any) -> tuple[float, float]:
        if (name := schema["name"]) not in self._records:
            self._records[name] = None
            fields = [self._least(field["type"]) for field in schema["fields"]]
            self._records[name] = _CONTAINER + sum(f[0] for f in fields), sum(f[1] for f in fields)
        self.recursive |= self._records[name] is None
        return self._records[name] or (_CONTAINER * (1 + len(schema["fields"])), 1)

    def _chosen(self, schema: Any, more_bytes: int) -> None:
        memory, length = self._least(schema)
        length += more_bytes
        self._per_byte = max(self._per_byte, memory / length if length else math.inf)
