"""Avro, Protobuf and JSON as a registry frames them: the schema's id, then the value."""

import json
import time
import uuid
from collections.abc import Callable, Mapping
from typing import Any

from nncusum_stream.formats.json_text import parse_json
from nncusum_stream.formats.records import UnavailableError
from nncusum_stream.formats.registry.descriptors import Descriptors
from nncusum_stream.tabular.cells import RecordError

_NOT_FOUND = 40401, 40402, 40403  # a subject, a version, a schema
_ID_ENDS = {0: 5, 1: 17}  # by the first byte: a number follows, or a GUID

# By judgement. A schema that is lacking may yet be registered.
_FAULT_SECONDS = 60
_MOST_FAULTS = 10_000

_Identity = int | str


class Registry:
    def __init__(self, url: str, options: Mapping[str, str]) -> None:
        """`options` are those of Confluent's client."""
        try:
            from confluent_kafka.schema_registry import SchemaRegistryClient
        except ImportError:
            raise ValueError(
                "a schema registry needs an extra: install nncusum-stream with [avro] or [protobuf]"
            ) from None
        try:
            self._client = SchemaRegistryClient(
                {"url": url, "timeout": 5, "max.retries": 0, **options}
            )
        except OSError as error:
            raise ValueError(f"the --schema-registry files must be PEM: {error}") from None
        self._readers: dict[_Identity, Callable[[bytes], Any]] = {}
        self._faults: dict[_Identity, tuple[float, str]] = {}  # until when, and in which words

    def __call__(self, framed: bytes) -> Any:
        if len(framed) < (end := _ID_ENDS.get(framed[0], len(framed) + 1)):
            raise RecordError("schema", "it does not begin with a schema's id")
        identity: _Identity = int.from_bytes(framed[1:end], signed=True)
        if framed[0]:
            identity = str(uuid.UUID(bytes=framed[1:end]))
        elif int(identity) < 0:
            raise RecordError("schema", f"{identity} is not a schema's id")
        return (self._readers.get(identity) or self._new_reader(identity))(framed[end:])

    def _new_reader(self, identity: _Identity) -> Callable[[bytes], Any]:
        until, words = self._faults.get(identity, (0.0, ""))
        if time.monotonic() < until:
            raise RecordError("schema", words)
        try:
            return self._readers.setdefault(identity, self._fetch(identity))
        except RecordError as error:
            if len(self._faults) >= _MOST_FAULTS:
                self._faults = {}
            self._faults[identity] = time.monotonic() + _FAULT_SECONDS, str(error)
            raise

    def _fetch(self, identity: _Identity) -> Callable[[bytes], Any]:
        from confluent_kafka.schema_registry.error import SchemaRegistryError

        try:
            if isinstance(identity, str):
                return self._reader_of(self._client.get_schema_by_guid(identity))
            return self._reader_of(self._client.get_schema(identity))
        except (RecordError, UnavailableError):
            raise
        except Exception as error:  # any fault of the network, of credentials or of the server
            if isinstance(error, SchemaRegistryError) and (
                error.error_code in _NOT_FOUND
                or (isinstance(identity, str) and error.http_status_code == 404)
            ):
                raise RecordError(
                    "schema", f"the registry lacks schema {identity}, or one that it uses"
                ) from None
            raise UnavailableError(f"the schema registry failed: {error!s:.200}") from None

    def _reader_of(self, schema: Any) -> Callable[[bytes], Any]:
        from nncusum_stream.formats.registry.avro import AvroReader  # which needs the extra too

        if schema.schema_type == "JSON":
            return parse_json
        if schema.schema_type == "PROTOBUF":
            return Descriptors(self._referenced).reader(schema)
        if schema.schema_type not in (None, "AVRO"):
            raise RecordError("schema", f"its schema is {schema.schema_type}")
        named: dict[str, Any] = {}
        read = AvroReader(self._parsed(schema, named, _as_only_field), named)
        return lambda data: read(data)["value"]

    def _referenced(self, reference: Any) -> Any:
        return self._client.get_version(reference.subject, reference.version).schema

    def _parsed(
        self, schema: Any, named: dict[str, Any], wrap: Callable[[Any], Any] = lambda same: same
    ) -> Any:
        import fastavro

        for reference in schema.references or ():
            if reference.name not in named:
                self._parsed(self._referenced(reference), named)
        try:
            return fastavro.parse_schema(wrap(json.loads(schema.schema_str)), named)
        except Exception as error:  # fastavro's errors have no common base
            raise RecordError("schema", f"its schema cannot be read: {error!r:.200}") from None


def _as_only_field(schema: Any) -> Any:
    """It is written just the same. fastavro finds referenced types only from within a record."""
    return {"type": "record", "name": "NncusumValue", "fields": [{"name": "value", "type": schema}]}
