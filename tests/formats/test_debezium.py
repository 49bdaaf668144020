"""Debezium's decimals, deletes and keys, in each format and under each registry's framing."""

import base64
import io
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import fastavro
import pytest

from nncusum_stream.formats.extraction import RowExtractor
from nncusum_stream.formats.files import RowFile
from nncusum_stream.formats.packing import Packer
from nncusum_stream.formats.records import Decoder
from nncusum_stream.formats.registry.client import Registry
from nncusum_stream.tabular.cells import RecordError
from nncusum_stream.tabular.layout import Layout
from tests.formats.helpers import record, rows


def avro_record(name, **fields):
    return {
        "type": "record",
        "name": name,
        "fields": [{"name": n, "type": t} for n, t in fields.items()],
    }


AVRO = avro_record("Row", price=["null", avro_record("Decimal", scale="int", value="bytes")])
AVRO_KEY = avro_record("Key", site="string", line="int")
PROTOBUF = """syntax = "proto3";
message Row { message Decimal { int32 scale = 1; bytes value = 2; } Decimal price = 1; }"""
VARIABLE = {"title": "io.debezium.data.VariableScaleDecimal"}
FIXED = {"title": "org.apache.kafka.connect.data.Decimal", "connect.parameters": {"scale": "2"}}
JSON_SCHEMA = {"properties": {"price": {"oneOf": [{"type": "null"}, VARIABLE]}, "cost": FIXED}}
ROUTES = {
    "/schemas/ids/1": {"schema": json.dumps(AVRO)},
    "/schemas/ids/2": {"schema": PROTOBUF, "schemaType": "PROTOBUF"},
    "/schemas/ids/3": {"schema": json.dumps(JSON_SCHEMA), "schemaType": "JSON"},
    "/schemas/ids/4": {"schema": json.dumps(AVRO_KEY)},
    "/apis/ccompat/v7/schemas/ids/7": {"schema": json.dumps(AVRO_KEY)},
    "/apis/registry/v2/ids/contentIds/7": AVRO_KEY,
    "/apis/registry/v2/ids/globalIds/7": AVRO,
    "/apis/registry/v2/ids/globalIds/8": PROTOBUF,
}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        body = ROUTES.get(self.path.partition("?")[0])
        self.send_response(200 if body else 404)
        self.end_headers()
        body = body or {"error_code": 40403, "message": ""}
        self.wfile.write((body if isinstance(body, str) else json.dumps(body)).encode())

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def url():
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def avro(schema, value):
    fastavro.schemaless_writer(data := io.BytesIO(), schema, value)
    return data.getvalue()


def protobuf_row(digits):
    decimal = b"\x08\x02\x12" + bytes([len(digits)]) + digits
    return b"\n" + bytes([len(decimal)]) + decimal


def row_of(decoder, value, headers=()):
    [(_, row)] = RowExtractor().extract(decoder.decode(record(value, headers))).rows
    return row


# The last is "1234" in base64, and the second "1e10" in hexadecimal.
@pytest.mark.parametrize(("cents", "length"), [(2320, 2), (7696, 2), (-5, 1), (-2658824, 3)])
def test_a_decimal_of_variable_scale_is_its_number_in_every_format(url, cents, length):
    digits = cents.to_bytes(length, signed=True)
    text = base64.b64encode(digits).decode()
    decoder = Decoder(registry=Registry(url, {}))
    values = [
        b"\0\0\0\0\1" + avro(AVRO, {"price": {"scale": 2, "value": digits}}),
        b"\0\0\0\0\2\0" + protobuf_row(digits),
        b"\0\0\0\0\3" + json.dumps({"price": {"scale": 2, "value": text}}).encode(),
    ]
    assert [row_of(decoder, value) for value in values] == [{"price": cents / 100}] * 3
    assert row_of(decoder, b'\0\0\0\0\3{"cost": "%s"}' % text.encode()) == {"cost": cents / 100}


def test_without_a_schema_a_decimal_is_read_in_a_change_event_and_a_number_stays():
    after = {"price": {"scale": 2, "value": "CRA="}, "weight": {"scale": 3, "value": "1234"}}
    event = {"op": "c", "before": None, "after": after}
    assert rows(event) == [{"price": 23.2, "weight.scale": 3, "weight.value": "1234"}]


@pytest.mark.parametrize("mark", [{"__deleted": "true"}, {"__deleted": True}, {"__op": "d"}])
def test_a_flattened_delete_is_no_observation(mark, tmp_path):
    deleted, kept = {"flow": 0.0, **mark}, {"flow": 1.0, **dict.fromkeys(mark, "false")}
    assert rows(deleted) == rows({"schema": None, "payload": deleted}) == []
    assert rows([deleted, kept]) == [kept]
    pack = Packer(Layout.from_names(["flow"]), lambda unknown: None)
    assert pack(kept) and pack(deleted) is None
    lines = [",".join(map(str, cells)) for cells in (kept, deleted.values(), kept.values())]
    (path := tmp_path / "rows.csv").write_text("\n".join(lines))
    assert [row["flow"] for _, row, _ in RowFile(str(path))] == [1]


def test_a_key_with_a_schema_names_its_stream_by_its_values(url):
    decoder, data = (
        Decoder(registry=Registry(url, {})),
        avro(AVRO_KEY, {"site": "north", "line": 2}),
    )
    keys = {
        (b"\0\0\0\0\4" + data, ()): "north/2",
        (data, (("__key_schema_id", b"\0\0\0\0\4"),)): "north/2",
        (b"pump-7", ()): "pump-7",
        ((5).to_bytes(8), ()): "\0" * 7 + "\5",
    }
    for (key, headers), name in keys.items():
        assert decoder.key(SimpleNamespace(key=key, headers=headers)) == name


@pytest.mark.parametrize("api", ["ccompat/v7", "registry/v2"])
def test_apicurios_ids_are_each_looked_up_as_what_they_are(url, api):
    decoder = Decoder(registry=Registry(f"{url}/apis/{api}", {}))
    price = avro(AVRO, {"price": {"scale": 2, "value": b"\t\x10"}})
    seven, key = (7).to_bytes(8), avro(AVRO_KEY, {"site": "north", "line": 2})
    assert row_of(decoder, b"\0" + seven + price) == {"price": 23.2}
    assert row_of(decoder, price, [("apicurio.value.globalId", seven)]) == {"price": 23.2}
    assert row_of(decoder, key, [("apicurio.value.contentId", seven)])["site"] == "north"
    assert row_of(decoder, b"\0\0\0\0\7" + key)["site"] == "north"
    named = b"\0" + (8).to_bytes(8) + b"\5\n\3Row" + protobuf_row(b"\t\x10")
    assert row_of(decoder, named) == {"price": 23.2}
    with pytest.raises(RecordError, match="lacks schema 9"):
        row_of(decoder, b"\0" + (9).to_bytes(8) + price)
