"""The largest and worst records are read or refused in a process whose memory is capped."""

import io
import json
import subprocess
import sys

import fastavro
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nncusum_stream.formats.registry.avro import MemoryBound
from nncusum_stream.tabular.rows import MAX_BYTES

CAPPED = """
import json, resource, sys, types
import fastavro, psutil
from confluent_kafka.schema_registry import Schema
from nncusum_stream.formats.records import Decoder
from nncusum_stream.formats.registry.client import Registry
from nncusum_stream.tabular.cells import RecordError
from nncusum_stream.formats.extraction import RowExtractor

registry = Registry("http://127.0.0.1:1", {})
registry._client = types.SimpleNamespace(get_schema=lambda _: Schema(sys.argv[1], "AVRO"))
record = types.SimpleNamespace(value=sys.stdin.buffer.read(), headers=())
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 500_000_000,) * 2)
try:
    print(len(RowExtractor().extract(Decoder(registry=registry).decode(record)).rows), "rows")
except RecordError as error:
    print(error.cause, error)
"""


def array(items):
    return {"type": "array", "items": items}


def record(name, *types):
    fields = [{"name": f"f{place}", "type": kind} for place, kind in enumerate(types)]
    return {"type": "record", "name": name, "fields": fields}


def avro(value, schema):
    fastavro.schemaless_writer(data := io.BytesIO(), schema, value)
    return data.getvalue()


def repeated(count, item=b""):
    return b"\0\0\0\0\1" + avro(count, "long") + item * count + b"\0"


LONG = MAX_BYTES - 20
CASES = {
    "the most values": (None, json.dumps([[0.5] * 1000] * 999).encode(), "999 rows"),
    "the most features": (None, json.dumps([0.5] * 10_000).encode(), "1 rows"),
    "a feature too many": (None, json.dumps([0.5] * 10_001).encode(), "limit more than 10,000"),
    "empty objects": (None, b"[" + b"{}," * (LONG // 3) + b"{}]", "limit more than 100,000"),
    "long paths": (None, b'{"%s":[%s0]}' % (b"n" * 250, b"0," * 900_000), "limit more than 10,000"),
    "Avro of real size": (
        array(record("R", ["null", "float"])),
        repeated(50_000, b"\2abcd"),
        "50000 rows",
    ),
    "Avro nulls": (
        array("null"),
        b"\0\0\0\0\1" + avro(2**60, "long"),
        "limit more than 1,000,000",
    ),
    "Avro empty records": (array(record("R")), repeated(10**9), "limit"),
    "Avro tiny records": (array(record("R", "boolean")), repeated(LONG, b"\1"), "limit"),
    "Avro values": (array("int"), repeated(LONG, b"\2"), "limit more than 10,000"),
    "Avro rows": (
        array(array("int")),
        repeated(400_000, b"\2\2\0"),
        "limit more than 100,000 rows",
    ),
    "Avro nesting": (record("R", ["null", "R"]), b"\0\0\0\0\1" + b"\2" * 500_000 + b"\0", "limit"),
    "Avro of a recursive schema": (
        record("R", "int", ["null", "R"]),
        b"\0\0\0\0\1\2\2\2\0",
        "1 rows",
    ),
    "Avro with no nulls in their array": (
        record("R", "int", array("null")),
        b"\0\0\0\0\1\2\0",
        "1 rows",
    ),
    "a schema's id that is none": (None, b"\0\xff\xff\xff\xff\0", "schema -1 is not"),
    "a schema that is none": (
        {"type": "nonsense"},
        repeated(1),
        "schema its schema cannot be read",
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_record_is_read_or_refused_under_a_memory_cap(case):
    schema, value, outcome = CASES[case]
    command = [sys.executable, "-c", CAPPED, json.dumps(schema)]
    result = subprocess.run(command, input=value, capture_output=True, timeout=120)
    assert result.stdout.decode().startswith(outcome), result


def count_values(value):
    inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return 1 + sum(map(count_values, inner))


ITEM = record("Item", "null", "null", "boolean", {"type": "map", "values": "null"})
SCHEMA = array(["null", ITEM, array("Item")])
_MAPS = st.dictionaries(st.text(max_size=1), st.none())
_ITEMS = st.fixed_dictionaries({"f0": st.none(), "f1": st.none(), "f2": st.booleans(), "f3": _MAPS})


@given(st.lists(st.none() | _ITEMS | st.lists(_ITEMS)))
def test_no_avro_value_is_larger_than_its_bound(value):
    named = {}
    bound = MemoryBound(fastavro.parse_schema(SCHEMA, named), named).max_memory
    assert 40 * count_values(value) <= bound(len(avro(value, SCHEMA))) < float("inf")
