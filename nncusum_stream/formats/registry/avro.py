"""Reading Avro in bounded memory and depth.

Avro writes a null in no bytes, so a short record can stand for a billion of them. fastavro's
compiled reader has no limit on that, nor on its depth, where it would overrun the stack. So it
is used only where the schema and the record's length rule both out.
"""

import io
import math
from collections.abc import Iterator
from typing import Any

import fastavro
from fastavro import _read_py
from fastavro.io.binary_decoder import BinaryDecoder

from nncusum_stream.tabular.cells import RecordError
from nncusum_stream.tabular.rows import MOST_VALUES

_MOST_MEMORY = 400e6
_VALUE, _CONTAINER = 40, 250  # bytes of memory, roughly
_LEAST_BYTES = {"null": 0, "float": 4, "double": 8}  # any other takes one or more


class AvroReader:
    """`named` holds the parsed schema's named types."""

    def __init__(self, schema: Any, named: dict[str, Any]) -> None:
        self._schema, self._named, self._expansion = schema, named, Expansion(schema, named)

    def __call__(self, data: bytes) -> Any:
        expansion, file = self._expansion, io.BytesIO(data)
        try:
            if not expansion.recursive and expansion.most_memory(len(data)) < _MOST_MEMORY:
                return fastavro.schemaless_reader(file, self._schema)
            decoder = _Counting(file)  # type: ignore[no-untyped-call]
            read: Any = _read_py.read_data
            return read(decoder, self._schema, {"writer": self._named, "reader": {}})
        except RecordError:
            raise
        except RecursionError:
            raise RecordError("limit", "nested too deep") from None
        except Exception as error:  # fastavro raises whatever a wrong byte leads it into
            raise RecordError("syntax", f"not Avro of its schema: {error!r:.200}") from None


class _Counting(BinaryDecoder):
    """Counts what can repeat in few bytes. The other values are bounded by the record's length."""

    _count = 0

    def _step(self) -> None:
        self._count += 1
        if self._count > MOST_VALUES:
            raise RecordError("limit", f"more than {MOST_VALUES:,} values in one record")

    def read_null(self) -> None:
        self._step()

    def iter_array(self) -> Iterator[None]:
        for _ in super().iter_array():  # type: ignore[no-untyped-call]
            self._step()
            yield

    iter_map = iter_array


class Expansion:
    """The most memory that a value of a schema can take once read."""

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
