"""Avro, Protobuf and JSON as a registry frames them: a zero, the schema's id, the value."""

import json
from collections.abc import Callable
from typing import Any

from nncusum_stream.detection.fields.cells import RecordError
from nncusum_stream.formats.json_text import parse_json
from nncusum_stream.formats.records import UnavailableError
from nncusum_stream.formats.registry.descriptors import Descriptors

_NOT_FOUND = 40401, 40402, 40403  # a subject, a version, a schema


class Registry:
    def __init__(self, url: str, credentials: str | None) -> None:
        try:
            from confluent_kafka.schema_registry import SchemaRegistryClient
        except ImportError:
            raise ValueError(
                "a schema registry needs an extra: install nncusum-stream with [avro] or [protobuf]"
            ) from None
        options: dict[str, Any] = {"url": url, "timeout": 5, "max.retries": 0}
        if credentials:
            options["basic.auth.user.info"] = credentials
        self._client = SchemaRegistryClient(options)
        self._readers: dict[int, Callable[[bytes], Any]] = {}

    def __call__(self, framed: bytes) -> Any:
        if (identity := int.from_bytes(framed[1:5], signed=True)) < 0:
            raise RecordError("schema", f"{identity} is not a schema's id")
        if identity not in self._readers:
            self._readers[identity] = self._fetch(identity)
        return self._readers[identity](framed[5:])

    def _fetch(self, identity: int) -> Callable[[bytes], Any]:
        from confluent_kafka.schema_registry.error import SchemaRegistryError

        from nncusum_stream.formats.registry.avro import AvroReader  # which needs the extra too

        try:
            schema = self._client.get_schema(identity)
            if schema.schema_type == "JSON":
                return parse_json
            if schema.schema_type == "PROTOBUF":
                return Descriptors(self._referenced).reader(schema)
            if schema.schema_type not in (None, "AVRO"):
                raise RecordError("schema", f"schema {identity} is {schema.schema_type}")
            named: dict[str, Any] = {}
            return AvroReader(self._parsed(schema, named), named)
        except (RecordError, UnavailableError):
            raise
        except Exception as error:  # any fault of the network, of credentials or of the server
            if isinstance(error, SchemaRegistryError) and error.error_code in _NOT_FOUND:
                raise RecordError(
                    "schema", f"the registry lacks schema {identity}, or one that it uses"
                ) from None
            raise UnavailableError(f"the schema registry failed: {error!s:.200}") from None

    def _referenced(self, reference: Any) -> Any:
        return self._client.get_version(reference.subject, reference.version).schema

    def _parsed(self, schema: Any, named: dict[str, Any]) -> Any:
        import fastavro

        for reference in schema.references or ():
            if reference.name not in named:
                self._parsed(self._referenced(reference), named)
        try:
            return fastavro.parse_schema(json.loads(schema.schema_str), named)
        except Exception as error:  # fastavro's errors have no common base
            raise RecordError("schema", f"its schema cannot be read: {error!r:.200}") from None
