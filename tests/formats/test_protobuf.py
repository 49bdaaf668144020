"""Protobuf is read in a registry's wire format, with its schemas as text or as descriptors."""

import base64
from contextlib import suppress
from functools import cache
from types import SimpleNamespace

import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference
from google.protobuf.message_factory import GetMessageClass
from hypothesis import given
from hypothesis import strategies as st

from nncusum_stream.formats.registry.descriptors import ProtobufCompiler
from nncusum_stream.tabular.cells import RecordError
from nncusum_stream.tabular.dates import seconds_in
from nncusum_stream.tabular.rows import to_rows

MOTOR = Schema('syntax = "proto3"; package plant; message Motor { float amps = 1; }', "PROTOBUF")
PUMP = """
syntax = "proto3";
package plant;
import "parts/motor.proto";
import "google/protobuf/timestamp.proto";
import "confluent/type/decimal.proto";
message Other { int32 n = 1; }
message Outer {
  message Pump {
    enum Mode { IDLE = 0; BUSY = 1; }
    double flow = 1; optional double spare = 2; Mode mode = 3; Motor motor = 4;
    repeated bool valves = 5; google.protobuf.Timestamp at = 6; map<string, int64> counts = 7;
    confluent.type.Decimal price = 8; repeated Motor spares = 9;
  }
}
"""
REFERENCES = [SchemaReference("parts/motor.proto", "motor", 1)]
SECOND_THEN_FIRST = b"\x04\x02\x00"


@cache
def reader(text=PUMP):
    return ProtobufCompiler(lambda _: MOTOR).reader(Schema(text, "PROTOBUF", REFERENCES))


def pump(**fields):
    kind = GetMessageClass(reader()._file.pool.FindMessageTypeByName("plant.Outer.Pump"))
    return SECOND_THEN_FIRST + kind(**fields).SerializeToString()


def test_a_zero_is_a_value_and_an_unset_field_is_missing():
    data = pump(
        motor={"amps": 1.5},
        valves=[True, False],
        at={"seconds": 1_800_000_000},
        counts={"starts": 3},
        price={"value": b"\xff\x83", "scale": 2},
    )
    as_descriptor = base64.b64encode(reader()._proto.SerializeToString()).decode()
    for read in reader(), reader(as_descriptor):
        assert to_rows(read(data)) == [
            {
                "flow": 0,
                "mode": "IDLE",
                "motor.amps": 1.5,
                "valves.0": 1,
                "valves.1": 0,
                "at": 1.8e9,
                "counts.starts": 3,
                "price": -1.25,
            }
        ]
    assert reader()(b"\0\x08\x07") == {"n": 7}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"\x02\x08", "no message 4"),
        (b"\xff" * 9, "not Protobuf as a schema registry"),
        (SECOND_THEN_FIRST + b"\x09", "not Protobuf of its schema"),
        (SECOND_THEN_FIRST + b"\x4a\0" * 1_100_000, "more than 1,000,000 values"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_a_bad_record_names_its_cause(data, message):
    with pytest.raises(RecordError, match=message):
        reader()(data)


def test_a_schema_that_cannot_be_compiled_says_why():
    with pytest.raises(RecordError, match=r"cannot be read: .*absent\.proto"):
        ProtobufCompiler(SimpleNamespace).reader(Schema('import "absent.proto";', "PROTOBUF"))


@given(st.binary(max_size=30), st.sampled_from([b"", SECOND_THEN_FIRST]))
def test_any_bytes_give_a_message_or_a_record_error(data, start):
    with suppress(RecordError):
        assert isinstance(reader()(start + data), dict)


def test_a_map_that_a_registry_wrote_out_and_googles_common_types_are_read():
    read = reader("""
        syntax = "proto3";
        import "google/type/money.proto";
        import "google/type/datetime.proto";
        message Sale {
          repeated CountsEntry counts = 1; google.type.Money price = 2; google.type.DateTime at = 3;
          message CountsEntry { option map_entry = true; optional string key = 1; int64 value = 2; }
        }""")
    kind = GetMessageClass(read._file.message_types_by_name["Sale"])
    at = {"year": 2026, "month": 3, "day": 1, "hours": 9, "utc_offset": {"seconds": -16_200}}
    sale = kind(counts={"nuts": 3}, price={"units": -1, "nanos": -250_000_000}, at=at)
    [row] = to_rows(read(b"\0" + sale.SerializeToString()))
    assert (row["counts.nuts"], row["price"]) == (3, -1.25)
    assert seconds_in(row["at"]) == seconds_in("2026-03-01T13:30Z")
