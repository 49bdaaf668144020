"""This module fetches a schema by Apicurio's own API, since only that knows global ids."""

import json
from collections.abc import Mapping
from http import HTTPStatus

import requests
from confluent_kafka.schema_registry import Schema

from nncusum_stream.formats.registry_framing import SchemaId


def fetch_schema(
    url: str, options: Mapping[str, str], schema_id: SchemaId, timeout: float
) -> Schema | None:
    """Return a schema, or None if there is no such id. `options` are Confluent's client's."""
    kind = "globalIds" if schema_id.kind == "globalId" else "contentIds"
    user, _, password = options.get("basic.auth.user.info", "").partition(":")
    certificate, key = (options.get(f"ssl.{name}.location") for name in ("certificate", "key"))
    response = requests.get(
        f"{url.partition('/apis/')[0]}/apis/registry/v2/ids/{kind}/{schema_id.value}",
        {"dereference": "true"},
        auth=(user, password) if user else None,
        verify=options.get("ssl.ca.location", True),
        cert=(certificate, key) if certificate and key else certificate,
        timeout=timeout,
    )
    if response.status_code == HTTPStatus.NOT_FOUND:
        return None
    if not response.ok:  # the error of `requests` would quote the URL, with any password in it
        raise OSError(f"it answers {response.status_code}")
    text = response.content.decode()
    return Schema(text, _type_of(text))  # `dereference` has put the types that it uses into it


def _type_of(text: str) -> str:
    try:
        parsed = json.loads(text)
    except ValueError:
        return "PROTOBUF"
    is_json_schema = isinstance(parsed, dict) and not {"$schema", "properties"}.isdisjoint(parsed)
    return "JSON" if is_json_schema else "AVRO"
