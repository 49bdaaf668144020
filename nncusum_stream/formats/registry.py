"""Avro and JSON framed for a Confluent Schema Registry: a zero, the schema's id, the value."""

import io
import json
from typing import Any

from nncusum_stream.formats.avro import Expansion
from nncusum_stream.formats.records import UnavailableError, parse_json
from nncusum_stream.formats.rows import RecordError

_NOT_FOUND = 40401, 40402, 40403  # a subject, a version, a schema
_MOST_MEMORY = 400e6


class Registry:
    def __init__(self, url: str, credentials: str | None) -> None:
        try:
            from confluent_kafka.schema_registry import SchemaRegistryClient
        except ImportError:
            raise ValueError(
                "a schema registry needs the `avro` extra: install nncusum-stream with [avro]"
            ) from None
        options: dict[str, Any] = {"url": url, "timeout": 5, "max.retries": 0}
        if credentials:
            options["basic.auth.user.info"] = credentials
        self._client = SchemaRegistryClient(options)
        self._schemas: dict[int, tuple[Any, Expansion] | None] = {}

    def __call__(self, framed: bytes) -> Any:
        from fastavro import _read_py, read

        identity = int.from_bytes(framed[1:5])
        if identity not in self._schemas:
            self._schemas[identity] = self._fetch(identity)
        if (avro := self._schemas[identity]) is None:
            return parse_json(framed[5:])
        schema, expansion = avro
        if expansion.most_memory(len(framed)) > _MOST_MEMORY:
            raise RecordError(
                "limit",
                f"{len(framed):,} bytes of schema {identity} may take over"
                f" {_MOST_MEMORY / 1e6:.0f} MB to read",
            )
        # The compiled reader has no limit on its depth, and would overrun the stack.
        reader: Any = _read_py if expansion.recursive else read
        try:
            return reader.schemaless_reader(io.BytesIO(framed[5:]), schema)
        except RecursionError:
            raise RecordError("limit", "nested too deep") from None
        except Exception as error:  # fastavro raises whatever a wrong byte leads it into
            raise RecordError("syntax", f"not Avro of schema {identity}: {error!r:.200}") from None

    def _fetch(self, identity: int) -> tuple[Any, Expansion] | None:
        """A parsed Avro schema, or None for JSON."""
        from confluent_kafka.schema_registry.error import SchemaRegistryError

        try:
            schema = self._client.get_schema(identity)
            if schema.schema_type == "JSON":
                return None
            if schema.schema_type not in (None, "AVRO"):
                raise RecordError("schema", f"schema {identity} is {schema.schema_type}")
            named: dict[str, Any] = {}
            parsed = self._parsed(schema, named)
            return parsed, Expansion(parsed, named)
        except RecordError:
            raise
        except Exception as error:  # any fault of the network, of credentials or of the server
            if isinstance(error, SchemaRegistryError) and error.error_code in _NOT_FOUND:
                raise RecordError(
                    "schema", f"the registry lacks schema {identity}, or one that it uses"
                ) from None
            raise UnavailableError(f"the schema registry failed: {error!s:.200}") from None

    def _parsed(self, schema: Any, named: dict[str, Any]) -> Any:
        import fastavro

        for reference in schema.references or ():
            if reference.name not in named:
                self._parsed(
                    self._client.get_version(reference.subject, reference.version).schema, named
                )
        try:
            return fastavro.parse_schema(json.loads(schema.schema_str), named)
        except Exception as error:  # fastavro's errors have no common base
            raise RecordError("schema", f"its schema cannot be read: {error!r:.200}") from None
